"""A model on a live stream: one bin in, its surprise out."""

from rp_torch.stream.stream import Stream as Stream
