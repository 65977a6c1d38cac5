"""Readers: each turns one kind of source into `Spikes` or `Binned`.

Formats with a fixed meaning (NWB, Phy) do so directly. Those that can hold anything (MATLAB, HDF5,
NumPy, JSON) become a tree of plain values, which `search` combs for the one recording in it.
"""
