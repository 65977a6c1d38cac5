"""The echo rule: as a torch optimizer, and as a whole fit."""
