"""Measurements of speed and search quality. Run them through scripts/benchmark."""
