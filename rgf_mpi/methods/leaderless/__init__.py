"""rgf without a step size: it tunes itself, and no agent leads. See docs/explanation/leaderless.md."""
