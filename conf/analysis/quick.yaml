# Couplings of the most active neurons, encoding, states and the most surprising moments.
level: quick
