"""An agent's functions: the evaluator, built-in costs, and users' own costs and programs."""
