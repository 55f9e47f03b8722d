"""SigMF recordings and archives."""

import tarfile
from pathlib import Path

import numpy as np

from torchfade.traces.options import ReadOptions, check_samples, check_size, reader
from torchfade.traces.reading.arrays import array_table, parsing
from torchfade.traces.reading.table import Table


def read(path: Path, options: ReadOptions) -> Table:
    if ".sigmf." in path.name.lower():
        raise ValueError("it is a compressed SigMF archive, whose size cannot be checked. Unpack it first.")
    sigmf = reader("sigmf")
    with parsing("a SigMF recording"):
        if path.suffix.lower() == ".sigmf":
            # The library would unpack a compressed archive whatever its size.
            tarfile.open(path, "r:").close()
        # The size is checked first, as the checksum reads all of the data.
        unchecked = sigmf.fromfile(str(path), skip_checksum=True)
        check_size("its data", 8 * unchecked.sample_count * unchecked.get_global_field("core:num_channels", 1))
        check_samples(unchecked.sample_count)
        recording = sigmf.fromfile(str(path))
        samples = recording.read_samples()
        starts = [capture["core:sample_start"] for capture in recording.get_captures()[1:]]
        # A new capture may follow a pause, so no fade or lag may run across its start.
        table = array_table({"": np.insert(samples, starts, np.nan, axis=0) if starts else samples})
        table.sample_rate = recording.get_global_field("core:sample_rate")
        if starts:
            table.notes.append(f"Its {len(starts) + 1} captures are kept apart by one missing sample each.")
        return table
