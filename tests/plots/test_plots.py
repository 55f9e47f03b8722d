"""Figures as functions of results."""

import subprocess
import sys

import numpy as np
from support import assert_close

from torchfade import fade_ccdf, fade_margin, plots, rayleigh, rice


def test_curves_share_axes_and_show_their_values():
    results = [fade_ccdf(channel, 0.01, 10, [0.004, 0.002]) for channel in (rayleigh(), rice())]
    axes = plots.plot_ccdf(results[0], label="$Rayleigh")
    assert plots.plot_ccdf(results[1], axes) is axes and axes.get_yscale() == "log"
    for line, result in zip(axes.lines, results, strict=True):
        assert_close(np.array(line.get_ydata()), result.probability.flip(0), 0)
    assert axes.lines[0].get_color() != axes.lines[1].get_color()


def test_a_margin_shows_its_target_and_answer():
    margin = fade_margin(rayleigh(), 0.01, 10, 0.002, target=1e-6)
    _, target, answer = plots.plot_margin(margin).lines
    assert target.get_ydata()[0] == 1e-6 and answer.get_xdata()[0] == margin.margin_db


def test_matplotlib_loads_on_first_use():
    code = "import sys, torchfade.plots; print('matplotlib' in sys.modules, 'torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False False\n"
