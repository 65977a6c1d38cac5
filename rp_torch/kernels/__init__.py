"""Compiled loops over plain arrays. Nothing here knows of torch modules, and nothing is public."""
