"""Choosing a model by validation."""

from rp_torch.models.records import Candidate, Search
from rp_torch.selection.auto import autofit
from rp_torch.selection.families import composite
from rp_torch.selection.wiring import circuit

__all__ = ["Candidate", "Search", "autofit", "circuit", "composite"]
