"""Saving figures. matplotlib takes half as long to start as torch, so a second process starts it meanwhile."""

import contextlib
import io
import multiprocessing
import signal
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TYPE_CHECKING

from torchfade.support.files import whole_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_helper: Connection | None = None


def _render(figure: "Figure") -> dict[str, bytes]:
    import numpy as np
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from PIL import Image

    canvas, png, pdf = FigureCanvasAgg(figure), io.BytesIO(), io.BytesIO()
    canvas.draw()
    # The layout takes longer than the drawing, so it is done once.
    figure.set_layout_engine(None)
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.save(png, format="png", compress_level=3, dpi=(figure.dpi,) * 2)
    canvas.print_figure(pdf, format="pdf")
    return {"png": png.getvalue(), "pdf": pdf.getvalue()}


def _serve(requests: Connection, other_end: Connection) -> None:
    """Draw until the command's end of the pipe closes. After any failure the command draws for itself."""
    other_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(Exception):
        from torchfade import plots

        sample: dict = {"duration": [0, 1], "probability": [1, 1e-12], "lower": [0.9, 1e-13], "upper": [1, 1e-11]}
        _render(plots.table_figure(sample, "method", "total", "title"))
        while True:
            requests.send(_render(requests.recv()()))


def start_helper() -> None:
    """Call this before torch is imported: forking is safe only while there is one thread."""
    global _helper
    if sys.platform == "linux" and not multiprocessing.current_process().daemon:
        _helper, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, _helper), daemon=True).start()
        theirs.close()


def save_figure(path: Path, figure: "Figure | Callable[[], Figure]") -> bytes:
    """Write path.png and path.pdf, and return the PNG.

    A figure that is given as a call on plain data is drawn by the helper, if there is one.
    """
    drawn = None
    if callable(figure) and _helper:
        with contextlib.suppress(EOFError, OSError):
            _helper.send(figure)
            drawn = _helper.recv()
    files = drawn or _render(figure() if callable(figure) else figure)
    for kind, content in files.items():
        with whole_file(path.with_name(f"{path.name}.{kind}"), binary=True) as file:
            file.write(content)
    return files["png"]
