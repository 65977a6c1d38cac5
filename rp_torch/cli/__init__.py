"""The commands `rp-train` and `rp-score`. Hydra is imported here and nowhere below."""
