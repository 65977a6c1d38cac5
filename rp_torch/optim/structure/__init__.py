"""Learning a circuit's wiring, by pruning or by search."""
