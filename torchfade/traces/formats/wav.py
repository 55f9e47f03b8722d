"""WAV files. Two channels are I and Q."""

import warnings
from pathlib import Path

import numpy as np
from scipy.io import wavfile

from torchfade.traces.formats.arrays import array_table, parsing
from torchfade.traces.formats.raw import sample_table
from torchfade.traces.formats.table import Table
from torchfade.traces.options import ReadOptions, check_size


def read(path: Path, options: ReadOptions) -> Table:
    with parsing("a WAV file"):
        # SDR tools add chunks of their own.
        warnings.filterwarnings("ignore", "Chunk .* not understood")
        try:
            rate, mapped = wavfile.read(path, mmap=True)
        except ValueError:
            # Samples of 24 bits cannot be mapped.
            check_size("it", path.stat().st_size)
            rate, whole = wavfile.read(path)
            stereo = whole.shape[1:] == (2,)
            return array_table({"": whole @ np.array([1, 1j]) / 2**31 if stereo else whole}, rate=float(rate))
        channels, number = mapped.size // len(mapped), mapped.dtype
        datatype = f"{'c' if channels == 2 else 'r'}{number.kind}{8 * number.itemsize}"
        return sample_table(
            path, datatype, 1 if channels == 2 else channels, [(mapped.offset, len(mapped))], float(rate)
        )
