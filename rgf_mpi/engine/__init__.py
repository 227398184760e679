"""One run: its plan, the set-up, the two loops and the finish."""
