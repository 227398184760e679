"""Figures, pages and progress."""
