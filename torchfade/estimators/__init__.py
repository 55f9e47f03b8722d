"""The methods, and the results that they return."""
