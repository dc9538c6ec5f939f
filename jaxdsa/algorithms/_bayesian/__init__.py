"""A model-based search, for functions that can be afforded only a few times."""
