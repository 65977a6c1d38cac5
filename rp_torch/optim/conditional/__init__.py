"""The fit of `rp.Conditional`."""
