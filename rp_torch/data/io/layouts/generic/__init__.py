"""The search through files that no known program wrote, by shapes, values and names."""
