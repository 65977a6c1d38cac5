"""Figures and the HTML page that describe a fitted model."""

from rp_torch.report.comparison import plot_comparison
from rp_torch.report.context_figures import plot_decoding
from rp_torch.report.dependence import (
    plot_attribution,
    plot_couplings,
    plot_heat_capacity,
    plot_information,
    plot_surprise_by_neuron,
)
from rp_torch.report.encoding_figures import plot_encoding
from rp_torch.report.figures import (
    plot_correlations,
    plot_pattern_frequencies,
    plot_rates,
    plot_synchrony,
)
from rp_torch.report.landscape_figures import plot_landscape, plot_minima
from rp_torch.report.page import write_report
from rp_torch.report.recording import plot_recording
from rp_torch.report.surprise import plot_readout, plot_surprise, plot_surprise_over_time

__all__ = [
    "plot_attribution",
    "plot_comparison",
    "plot_correlations",
    "plot_couplings",
    "plot_decoding",
    "plot_encoding",
    "plot_heat_capacity",
    "plot_information",
    "plot_landscape",
    "plot_minima",
    "plot_pattern_frequencies",
    "plot_rates",
    "plot_readout",
    "plot_recording",
    "plot_surprise",
    "plot_surprise_by_neuron",
    "plot_surprise_over_time",
    "plot_synchrony",
    "write_report",
]
