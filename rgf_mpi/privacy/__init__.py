"""Masks that hide a cost, and pads that hide a summand."""
