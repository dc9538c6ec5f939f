"""The version, where every layer may read it. Each release has its own."""

__version__ = "0.4.0"
