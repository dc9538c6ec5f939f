"""Fits to data: their calls, their errors and their intervals."""
