"""Sequential Monte Carlo, guided by the gradient of a score."""
