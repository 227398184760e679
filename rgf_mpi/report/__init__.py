"""Figures, and the paper's experiments."""
