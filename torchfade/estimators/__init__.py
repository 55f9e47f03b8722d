"""The questions that a user asks, and their results."""
