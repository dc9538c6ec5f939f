"""Several objectives: the searches for a Pareto front, the call, and its result."""
