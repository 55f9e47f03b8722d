"""A channel fitted to a trace, and its forecast."""
