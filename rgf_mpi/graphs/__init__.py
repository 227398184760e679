"""Communication graphs. Ranks other than 0 import only the neighbourhood module."""
