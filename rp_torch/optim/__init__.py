"""Ways to train a readout: likelihood ascent, the echo rule and pruning."""
