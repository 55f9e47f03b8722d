"""The job's one TensorBoard run.

TensorBoard's scalars are float32 and its steps integers. So probabilities are logged as log10, against the duration
in whole microseconds (or a finer unit, named in the tag), and the exact table goes along as text.
"""

import json
import math
import re
import struct
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchfade.app.run.folder import Table, flatten
from torchfade.methods.options import Progress
from torchfade.plots import relative_errors

_UNITS = (("us", 1e6), ("ns", 1e9), ("ps", 1e12), ("fs", 1e15))


def _time_steps(times: Sequence[float]) -> tuple[str, list[int]]:
    """Return the coarsest unit that holds the times to 0.1%, and the times in it."""
    for unit, factor in _UNITS:
        steps = [round(min(time * factor, 2.0**62)) for time in times]
        exact = all(math.isclose(step, time * factor, rel_tol=1e-3) for step, time in zip(steps, times, strict=True))
        if (exact and len(set(steps)) == len(set(times))) or max(steps) > 10**15:
            return unit, steps
    return unit, steps


class Board:
    """Opens its file on first use, so that a job refused at the door leaves an earlier run alone."""

    def __init__(self, folder: Path, claim: Callable[[], None]) -> None:
        self.folder, self.claim = folder, claim
        self._writer: SummaryWriter | None = None

    @property
    def writer(self) -> SummaryWriter:
        if self._writer is None:
            self.claim()
            # A step that repeats would tangle the curves of a folder that is used again.
            for earlier in self.folder.glob("events.out.tfevents.*.torchfade"):
                earlier.unlink()
            self._writer = SummaryWriter(str(self.folder), flush_secs=2, filename_suffix=".torchfade")
        return self._writer

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()

    def scalar(self, tag: str, value: float, step: int = 0) -> None:
        if math.isfinite(value):
            self.writer.add_scalar(tag, value, step)

    def running(self, progress: Progress) -> None:
        """Log the estimates so far against the paths behind them: the deepest dozen, if there are more."""
        seen = [(duration, each) for duration, each in sorted(progress.estimates.items()) if each.probability > 0]
        for duration, estimate in seen[-12:]:
            self.scalar(f"running_log10_probability/w={duration:g}", math.log10(estimate.probability), estimate.paths)
            self.scalar(f"running_rel_error/w={duration:g}", estimate.rel_error, estimate.paths)

    def curve(self, group: str, name: str, times: Sequence[float], values: Sequence[float]) -> None:
        unit, steps = _time_steps(times)
        for step, value in sorted(dict(zip(steps, values, strict=True)).items()):
            self.scalar(f"{group}_by_{unit}/{name}", value, step)

    def ccdf(self, table: Table, group: str = "ccdf") -> None:
        for column in table.keys() & {"probability", "lower", "upper", "std_error"}:
            logs = [math.log10(value) if value > 0 else math.nan for value in table[column]]
            self.curve(group, f"log10_{column}", table["duration"], logs)
        self.curve(group, "rel_error", table["duration"], relative_errors(table))

    def margin_curve(self, margins: Sequence[float], values: Sequence[float], name: str = "probability") -> None:
        steps = {round(1000 * margin): value for margin, value in zip(margins, values, strict=True) if value > 0}
        for step, value in steps.items():
            self.scalar(f"margin_by_millidb/log10_{name}", math.log10(value), step)

    def text(self, tag: str, text: str) -> None:
        # Indented, it is a Markdown code block, in which nothing is interpreted.
        self.writer.add_text(tag, re.sub(r"(?m)^", "    ", text.replace("\r", " ")))

    def picture(self, tag: str, png: bytes) -> None:
        """Log an RGB picture as it is. SummaryWriter.add_image would encode it again."""
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(height=height, width=width, colorspace=3, encoded_image_string=png)
        self.writer._get_file_writer().add_summary(Summary(value=[Summary.Value(tag=tag, image=image)]))

    def settings(self, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """Put the job in the HParams tab. SummaryWriter.add_hparams would open a second run, and rejects lists."""
        flat = flatten(settings)
        plain = {
            name: value if isinstance(value, int | float | str) else json.dumps(value)
            for name, value in flat.items()
            if value is not None
        }
        # Without the first summary, which fixes the columns, TensorBoard takes them from all jobs.
        _, start, end = hparams(plain, {})
        for summary in (start, end):
            self.writer._get_file_writer().add_summary(summary)
        for name, value in metrics.items():
            self.scalar(f"answer/{name}", value)
        self.text("settings", "\n".join(f"{name}: {json.dumps(value)}" for name, value in flat.items()))
