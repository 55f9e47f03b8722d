"""The fades of a trace, with no model."""
