"""The keys of a job: their defaults, their checks and their help."""
