"""Speed, memory and slow statistical checks. `python -m benchmarks` runs them all."""
