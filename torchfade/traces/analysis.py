"""`measure` and `fit`: from a recording to its fades, a channel, and a verdict on it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchfade import plots
from torchfade.channels.base import Channel
from torchfade.channels.origin import Origin
from torchfade.estimators.asking import asking, finishing
from torchfade.links.fitted import fitted_channel
from torchfade.methods.options import Progress
from torchfade.problem import check_durations
from torchfade.results import Result, plain
from torchfade.simulation.paths import simulate
from torchfade.support import checks
from torchfade.support.devices import resolve_device
from torchfade.support.tracking import Stopped
from torchfade.support.warning import warn
from torchfade.traces.fades.bootstrap import Blocks, Interval
from torchfade.traces.fades.measuring import Measurement, measure_blocks
from torchfade.traces.model.families import best_model
from torchfade.traces.model.fitted import FittedModel
from torchfade.traces.model.forecast import Forecast, forecast, link_forecast, slot_of
from torchfade.traces.model.link import LinkModel, effective, fit_link
from torchfade.traces.model.rain import fit_rain
from torchfade.traces.options import MODELS, MOTIONS
from torchfade.traces.reading import Trace, read_trace
from torchfade.traces.verdict import model_doubts, reach, recording_doubts

_LINK_OUTAGE = 0.05
_SEARCH_CUT_SHORT = "time_limit ended the search for the delay profile early, so it may be far off. Raise it."


@dataclass(frozen=True, repr=False)
class Fit(Result):
    """A channel fitted to a recording.

    Attributes:
        channel: for `fade_ccdf`, `fade_margin` and `simulate`. Its power is in the trace's own linear unit. From
            several antennas or subcarriers it is a `Link`.
        kind, arguments: the channel's name, as in `channel=`, and what its constructor was given.
        parameters: the 95% interval of each.
        forecast: the channel's CCDF beside `measured.ccdf`; None if it was not asked for or could not be computed.
        notes: what was taken as what, and how the model was chosen.
        warnings: the reasons not to trust the fit.
    """

    channel: Channel
    kind: str
    arguments: dict[str, Any]
    parameters: dict[str, Interval]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    trace: Trace = field(repr=False)
    measured: Measurement = field(repr=False)
    forecast: Forecast | None = field(repr=False)
    model: FittedModel = field(repr=False)

    drawn_by = staticmethod(plots.plot_fit)

    def columns(self) -> dict[str, list]:
        parts = {
            name: [getattr(each, name) for each in self.parameters.values()] for name in ("value", "lower", "upper")
        }
        return {"parameter": list(self.parameters), **plain(parts)}

    def headline(self) -> str:
        name = f"{self.kind} ({self.arguments['spectrum']})" if "spectrum" in self.arguments else self.kind
        name += f", {self.channel.describe()}" if self.channel.describe() else ""
        return f"{name}; {'no sign of trouble' if self.trusted else 'DO NOT TRUST this fit; see the warnings'}"

    def to_record(self) -> dict[str, Any]:
        """Return all but the recording's samples and the bootstrap's replicates."""
        measured, forecast = self.measured, dict(self.forecast.columns()) if self.forecast else {}
        if self.forecast:
            forecast["measured"] = np.asarray(measured.ccdf.value)[slot_of(self.forecast.durations, measured)].tolist()
        return {
            "channel": {"kind": self.kind, **self.arguments},
            "parameters": plain(self.parameters),
            "trusted": self.trusted,
            "rivals": self.channel.origin.rivals,
            "link": self.channel.origin.link,
            "replicates": self.channel.origin.replicates,
            "unit": self.trace.unit,
            "trace": {"sample_rate": self.trace.sample_rate, "notes": self.notes, **plain(self.trace.irregularities)},
            "measured": plain(measured),
            "forecast": forecast,
            "warnings": self.warnings,
        }

    def shares_below(self, powers: np.ndarray) -> np.ndarray:
        """Return the share of the time that the fitted channel spends under each power."""
        if self.channel.has_law:
            return np.array(
                [
                    self.channel.outage_probability(each**0.5).item()
                    for each in powers.clip(min=1e-19 * self.channel.power.item())
                ]
            )
        drawn = simulate(self.channel, slot=1 / self.trace.sample_rate, steps=1, paths=20_000).flatten().sort().values
        return np.searchsorted(drawn.cpu().numpy(), powers) / len(drawn)

    @property
    def trusted(self) -> bool:
        return not self.warnings


def _level(trace: Trace, threshold: Any, threshold_db: Any) -> float:
    """Return the threshold. A link fades so little that by default it lies where the recording shows enough fades."""
    if trace.parts and threshold is None and threshold_db is None:
        return float(np.nanquantile(trace.power, _LINK_OUTAGE)) ** 0.5
    power = np.nanmean(trace.parts.powers if trace.parts else trace.power)
    mean = Origin("rayleigh", {"power": float(power)}, (), unit=trace.unit).channel()
    warn(*mean.level_slips(threshold_db))
    return mean.envelope_level(threshold, threshold_db).item()


def _origin(fitted: FittedModel, parameters: dict[str, Interval], blocks: Blocks, unit: str | None) -> Origin:
    kind, arguments = fitted.arguments_at(fitted.points[0])
    if isinstance(fitted, LinkModel):
        replicates = tuple({"arguments": channel, "link": link} for _, channel, link in fitted.links[1:])
        return Origin(kind, arguments, (), unit=unit, link=fitted.links[0][2], replicates=replicates)
    intervals = tuple((name, float(each.lower), float(each.upper)) for name, each in parameters.items())
    others = [each.arguments_at(each.points[0]) for each in fitted.rivals]
    rivals = tuple({"kind": name, **rest} for name, rest in (*others, *map(fitted.arguments_at, fitted.others(blocks))))
    return Origin(kind, arguments, (), intervals, rivals, unit)


def measure(
    source: Any,
    sample_rate: float | None = None,
    *,
    threshold: float | None = None,
    threshold_db: float | None = None,
    window: float | None = None,
    steps: int = 100,
    statistic: str = "total",
    **options: Any,
) -> Measurement:
    """Return the fades of a recording, with no model. See `fit` for the arguments."""
    trace = effective(source if isinstance(source, Trace) else read_trace(source, sample_rate, **options))
    return measure_blocks(
        trace, Blocks(trace.power, 0), _level(trace, threshold, threshold_db), window, steps, statistic
    )


def fit(
    source: Any,
    sample_rate: float | None = None,
    *,
    model: str = "auto",
    motion: str = "auto",
    threshold: float | None = None,
    threshold_db: float | None = None,
    window: float | None = None,
    steps: int = 100,
    statistic: str = "total",
    durations: Sequence[float] | None = None,
    extrapolate: bool = True,
    paths: int | None = None,
    seed: int = 0,
    device: str | torch.device = "cpu",
    compile: bool | str = "auto",
    progress: Callable[[Progress], None] | None = None,
    time_limit: float | None = None,
    **options: Any,
) -> Fit:
    """Measure a recording's fades, fit a channel to its power, and forecast the tail. Doubts give a `FadeWarning`.

    Args:
        source: a path, an array or tensor, or a `Trace`. See `read_trace`, which takes the `options`: with `axes`
            and `bandwidth`, or `antennas`, a whole link is fitted.
        sample_rate: Hz, if the source does not tell.
        model: fixes the law: "rayleigh", "rice", "hoyt", "nakagami", "lognormal", or "rain" for a record of
            attenuation. "doppler" is the same as motion="doppler".
        motion: fixes the motion: "ou", "clarke", "gaussian", "flat", or "doppler" for any of those three spectra.
        threshold: an envelope level in the trace's unit. Or `threshold_db`, relative to its mean power (default -10).
        window: seconds, for the CCDF. By default `steps` samples, or more if the channel is slow.
        steps: the most slots in the window. A longer window takes every n-th sample.
        durations, paths, compile, progress: for the forecast, as in `fade_ccdf`.
        time_limit: seconds for all of it. A link's search and the forecast are cut short first, with a warning.
        extrapolate: False skips the forecast, and with it the check of the fit against the measured CCDF.
    """
    checks.choice("trace.model", model, MODELS)
    checks.choice("trace.motion", motion, MOTIONS)
    sampling = {
        "paths": paths and checks.whole("paths", paths, 1, checks.MAX_PATHS),
        "seed": seed,
        "progress": progress,
    }
    sampling.update(device=resolve_device(device), compile=checks.compile_mode(compile))  # type: ignore[call-overload]
    asked = durations if durations is None or str(durations) == "all" else check_durations(durations)
    with finishing(time_limit, "this fit", "cut out the part of the recording that you need"):
        trace, seed = (
            source if isinstance(source, Trace) else read_trace(source, sample_rate, **options),
            checks.seed(seed),
        )
        link = fit_link(trace, model, motion, seed) if trace.parts else None
        trace = effective(trace, link.step_db) if link else trace
        blocks = Blocks(trace.power, seed)
        measured = measure_blocks(trace, blocks, _level(trace, threshold, threshold_db), window, steps, statistic)
        fitted = link or (fit_rain(trace, blocks) if model == "rain" else best_model(trace, blocks, model, motion))
        parameters = fitted.intervals(blocks)
        origin = _origin(fitted, parameters, blocks, trace.unit)
        doubts, predicted = list(recording_doubts(trace, blocks, measured, model == "rain")), None
        doubts += [_SEARCH_CUT_SHORT] * bool(link and link.partial)
        if extrapolate:
            try:
                with asking(time_limit):
                    if link:
                        predicted = link_forecast(fitted_channel(origin), measured, asked, **sampling)
                    else:
                        predicted = forecast(fitted, blocks, measured, asked, **sampling)
            except ValueError as error:
                doubts.append(f"No forecast could be made: {error}")
            except Stopped:
                doubts.append("No forecast could be made: time_limit is too short for one. Raise it.")
    doubts += model_doubts(trace, fitted, measured, predicted)
    warn(*doubts)
    return Fit(
        channel=fitted_channel(replace(origin, warnings=tuple(doubts))),
        kind=origin.kind,
        arguments=dict(origin.arguments),
        parameters=parameters,
        notes=(*trace.notes, fitted.criterion, reach(trace, measured, predicted)),
        warnings=tuple(doubts),
        trace=trace,
        measured=measured,
        forecast=predicted,
        model=fitted,
    )
