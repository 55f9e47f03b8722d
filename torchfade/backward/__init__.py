"""Backward recursions: the Kolmogorov equation, the guide for importance sampling, and the quadrature."""
