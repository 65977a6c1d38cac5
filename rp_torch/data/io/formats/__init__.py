"""Containers: each turns bytes into a tree of arrays or a table, and never runs code."""
