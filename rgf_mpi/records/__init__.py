"""Results, traces and checkpoints."""
