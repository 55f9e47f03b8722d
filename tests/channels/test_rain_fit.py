"""A site whose attenuations the rain model misses gets a warning with both figures."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchfade import FadeWarning, Link, link_reliability, rain

# ITU's figures for Miami on 30 GHz, at an elevation of 40 degrees.
MIAMI = {
    "attenuation_db": [62.7, 50.7, 44.1, 36.4, 27.2, 19.5, 15.8, 11.7, 7.2, 4.6],
    "percents": [0.01, 0.02, 0.03, 0.05, 0.1, 0.2, 0.3, 0.5, 1, 2],
    "rain_probability": 0.029,
}


def test_miami_is_warned_of_with_the_margin_that_it_gets():
    with pytest.warns(FadeWarning, match="law of rain misses"):
        answer = link_reliability(Link(rain(**MIAMI)), 60, unavailability=1e-3)
    assert f"{answer.margin_db:.1f} dB for 27.2 dB at 0.1% of the time" in answer.warnings[0]


@given(st.floats(-6, 0), st.floats(0.8, 1.5), st.floats(0.012, 0.2))
def test_the_offset_counts_also_where_the_line_fits_exactly(mu, sigma, raining):
    depths = np.exp(mu + sigma * stats.norm.isf([1e-4, 1e-3, 1e-2]))
    offset = math.exp(mu + sigma * stats.norm.isf(raining))
    assert bool(rain(depths, [0.01, 0.1, 1], raining).cautions) == (offset > max(1.5, 0.1 * depths[-1]))


def test_a_crooked_site_is_warned_of_however_shallow():
    assert rain([1.0, 0.9, 0.1], [0.01, 0.1, 1], 0.06).cautions
