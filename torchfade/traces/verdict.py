"""The reasons not to trust a fit, each as one plain line."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from torchfade.support.words import YEAR, time_span
from torchfade.traces.fades.bootstrap import Blocks
from torchfade.traces.fades.measuring import Measurement
from torchfade.traces.model.fitted import FittedModel
from torchfade.traces.model.forecast import Forecast, slot_of
from torchfade.traces.reading import Trace

_FEW_FADES = 50
_TOLERATED_FACTOR = 1.6
_STRETCHES = 12


def recording_doubts(trace: Trace, blocks: Blocks, measured: Measurement, rains: bool) -> Iterator[str]:
    """If it `rains`, the level may well stand still for most of the time."""
    if measured.fades < _FEW_FADES:
        yield f"Too few fades: {measured.fades} seen whole at this threshold, where {_FEW_FADES} is the least to go by."
    if blocks.independent_samples < 200:
        yield f"Too short: the trace holds only about {blocks.independent_samples:.0f} independent samples."
    if trace.held_share > 0.5 and not rains:
        yield (
            f"Held values: {trace.held_share:.1%} of the samples repeat the one before, so the receiver reports more "
            "slowly than the file's rate, and brief fades are hidden."
        )
    head = trace.power[:1_000_000]
    if trace.step_db > max(0.45, 0.2 * np.std(10 * np.log10(head[head > 0]))) or trace.step_db > 1.5:
        yield f"Coarse values: they come in steps of {trace.step_db:.2g} dB, which is much against how far they move."
    if (missing := np.isnan(trace.power).mean()) > 0.05:
        yield f"Missing samples: {missing:.0%} of the span. If they were lost to fades, every figure here is too kind."
    if trace.irregularities.jitter > 0.2 and not trace.irregularities.resampled:
        yield f"Uneven times: intervals vary by {trace.irregularities.jitter:.0%}, and are taken as equal."
    if trace.shadow_window and trace.shadow_window * trace.sample_rate < 40 * blocks.memory:
        yield "Short shadow_window: under 40 correlation times of the power, it divides out part of the fading too."
    if np.isnan(measured.ccdf.value).all():
        yield f"No window of {measured.window:g} s is free of gaps, so the forecast is unchecked. Shorten window."


def _drift(trace: Trace, model: FittedModel) -> Iterator[str]:
    """Compare the mean powers of stretches of the trace with what the fitted channel allows them."""
    present = trace.power[np.isfinite(trace.power)]
    means = np.array([part.mean() for part in np.array_split(present, _STRETCHES)]).clip(min=1e-300)
    size, channel = len(present) // _STRETCHES, model.channel_at(model.points[0])
    lags, power = np.arange(min(size, 100_000)), channel.power_mean().item()
    covariance = channel.power_autocovariance(lags / trace.sample_rate).cpu().numpy() / power**2
    variance = (2 * (1 - lags / size) @ covariance - covariance[0]) / size
    spread = 10 * np.log10(means.max() / means.min())
    excess = (_STRETCHES - 1) * np.var(means / power, ddof=1) / variance
    # A wide spread is drift even if a slow channel could explain it: the trace is then too short for that channel.
    if spread > 1.5 and (excess > chdtri(_STRETCHES - 1, 1e-4) or spread > 6):
        yield (
            f"Drift: the mean level moves by {spread:.1f} dB along the trace, so it is not one stationary channel. "
            "Set trace.shadow_window, or fit a steadier part."
        )


def reach(trace: Trace, measured: Measurement, forecast: Forecast | None) -> str:
    """Return how far the answers of a fit lie beyond what the recording showed."""
    span, shown = np.isfinite(trace.power).sum() / trace.sample_rate, np.nan_to_num(measured.ccdf.value)
    line = f"The recording lasts {time_span(span)}, so an MTBF of ten years is {10 * YEAR / span:.0e} times beyond it."
    if forecast is None or not shown.any() or not (forecast.probability > 0).any():
        return line
    rarest, deepest = shown[shown > 0].min(), forecast.probability[forecast.probability > 0].min()
    return (
        f"{line} It shows probabilities down to {rarest:.0e}; the forecast goes "
        f"{max(0.0, np.log10(rarest / deepest)):.0f} orders of magnitude further, on the model's word alone."
    )


def model_doubts(trace: Trace, model: FittedModel, measured: Measurement, forecast: Forecast | None) -> Iterator[str]:
    if model.family != "rain":
        yield from _drift(trace, model)
    if model.correlation[0] < 0.15:
        yield "Sampled too slowly: neighbouring samples are nearly independent, so the fitted speed is only a bound."
    if model.misfit > 0.25:
        yield f"The model misses the autocorrelation: changes in power are off by {np.expm1(model.misfit):.0%}."
    if forecast is None:
        return
    slots = slot_of(forecast.durations, measured)
    value, lower, upper = (
        np.asarray(part)[slots] for part in (measured.ccdf.value, measured.ccdf.lower, measured.ccdf.upper)
    )
    predicted = forecast.probability.clip(min=1e-300)
    # Only where enough windows were seen for the measured interval to mean something.
    firm = (value > 0) & (upper < 20 * lower)
    low, high = firm & (forecast.upper < lower), (firm | (value == 0)) & (forecast.lower > upper)
    factor = np.where(low, value / predicted, np.where(high, predicted / np.where(value > 0, value, upper), 1))
    if factor.max() > _TOLERATED_FACTOR:
        worst = factor.argmax()
        yield (
            f"The model misses the measured CCDF: at {forecast.durations[worst]:.3g} s it gives {predicted[worst]:.2g} "
            f"where the trace shows {value[worst]:.2g}."
        )
