"""A figure against the margin, around the answer of a search, for a plot."""

import contextlib
import itertools
import math
from dataclasses import replace

from torchfade.estimators.goals import Point
from torchfade.estimators.search import HIGHEST_DB, LOWEST_DB, Search
from torchfade.support.tracking import Stopped, track

_FLAT = 0.005  # A dB's change in the log of the figure, under which a curve has reached a floor.
_STEP = 3.0  # Between the points of the curve, in the log of the figure.


def trace_curve(search: Search, margin: float, lowest: float, highest: float) -> list[Point]:
    """Return the points by rising margin, with more from `margin` on until their excesses span these two."""

    def reaching(margin: float, excess: float, ends: tuple[float, ...]) -> Point:
        spans = (
            math.copysign(step * _STEP, end - excess)
            for end in ends
            for step in range(1, 2 + int(abs(end - excess) / _STEP))
        )
        return search.evaluate(margin, replace(search.rough(), seed=search.options.seed, spans=tuple(spans)[:12]))

    with contextlib.suppress(ValueError, Stopped):
        if margin not in search.points or search.points[margin].sampled:
            search.slope = reaching(margin, 0.0, (lowest, highest)).miss.slope or search.slope
        for side, end in ((-1, highest), (1, lowest)):
            slope = search.slope
            for turn in track(range(8), "curve"):
                point = search.points[max(search.points, key=lambda each: side * each)]
                slope, ahead = min(-0.1, point.miss.slope or slope), side * (point.miss.excess - end)
                step = max(_STEP, ahead / (4 if point.sampled else 7.5 - turn)) / -slope
                margin = point.margin + side * min(max(step, search.tolerance), 25)
                if ahead < 0 or not LOWEST_DB < margin < HIGHEST_DB:
                    break
                excess = reaching(margin, point.miss.excess + slope * (margin - point.margin), (end,)).miss.excess
                slope = (excess - point.miss.excess) / (margin - point.margin)
                if side > 0 and slope > -_FLAT:
                    break
        # A long step from a floor passes over the knee of the curve.
        for _ in track(range(6), "curve"):
            ends = [
                (margin, min(max(each.miss.excess, lowest), highest)) for margin, each in sorted(search.points.items())
            ]
            left, right = max(itertools.pairwise(ends), key=lambda pair: pair[0][1] - pair[1][1])
            if left[1] - right[1] < 3 * _STEP:
                break
            reaching((left[0] + right[0]) / 2, 0.0, ())
    return [point for _, point in sorted(search.points.items())]
