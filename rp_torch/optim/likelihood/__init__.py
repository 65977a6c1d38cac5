"""Maximum likelihood: exact, on persistent chains, and for any energy."""
