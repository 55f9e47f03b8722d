"""Reading, measuring and fitting recordings. This layer works in NumPy."""
