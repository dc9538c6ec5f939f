"""A run as one sequence of stages: search, refine and check."""
