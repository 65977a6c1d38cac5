"""Nassar and Bhandari: noise correlations for faster and more robust learning."""
