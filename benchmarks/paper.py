"""Runs every result of the paper at its own 1e6 paths, and reports the time. Target: 15 minutes on two cores."""

import subprocess
import sys
import time

if __name__ == "__main__":
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "torchfade", "-m", "experiment=glob(paper/*)", *sys.argv[1:]], check=True)
    print(f"All of the paper: {(time.perf_counter() - started) / 60:.1f} minutes (target: 15)")
