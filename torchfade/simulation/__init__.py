"""Random numbers, the step kernel, and blocks of paths."""
