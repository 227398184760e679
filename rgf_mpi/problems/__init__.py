"""Built-in costs, data files, and users' own costs."""
