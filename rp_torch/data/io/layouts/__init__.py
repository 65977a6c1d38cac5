"""Layouts: each knows where one program puts spikes, units and the clock among its arrays."""
