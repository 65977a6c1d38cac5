"""From a file or an object to a recording, `Spikes` or `Binned`, in two steps.

`formats` turn bytes into a tree of plain arrays, and know nothing of neurons. `layouts` turn arrays
into a recording. `registry` holds the table that says which of each a path needs.
"""
