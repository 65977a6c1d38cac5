"""Figures and the HTML page that describe a fitted model."""
