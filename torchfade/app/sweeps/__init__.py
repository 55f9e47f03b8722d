"""Many jobs: their summary, and Slurm."""
