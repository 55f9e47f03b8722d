"""A channel's parameters from the power of a recording, for the trace itself and for each bootstrap replicate."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchfade.channels.base import Channel
from torchfade.channels.kinds import build
from torchfade.simulation.paths import simulate
from torchfade.traces.fades.bootstrap import Blocks, Interval
from torchfade.traces.model.fitted import FittedModel
from torchfade.traces.model.motion import Motion, beats, fit_speed, fit_turning, observed_variogram
from torchfade.traces.model.shape import fit_shape, k_factor_of, q_of
from torchfade.traces.reading import Trace
from torchfade.traces.reading.averaging import without_shadowing

_SPECTRA = ("clarke", "gaussian", "flat")


@dataclass(frozen=True, kw_only=True)
class Model(FittedModel):
    """A fitted complex gain. The arrays are [1 + replicates], with the trace's own estimate first.

    `speed` is 1 / correlation time or 2π max_doppler, in 1/s. `shape` is always the free estimate, and `family` says
    whether the channel uses it. `turning` is the line of sight's Doppler over the highest, if it moves.
    """

    power: np.ndarray
    shape: np.ndarray
    speed: np.ndarray
    turning: np.ndarray | None = None

    @property
    def points(self) -> np.ndarray:
        # The shape counts even where Rayleigh was kept: a weak line of sight is hard to rule out, and matters.
        shape, turning = np.append(self.best[1], self.shape[1:]), [] if self.turning is None else [self.turning]
        return np.column_stack([np.log(self.power), np.arctanh(shape), np.log(self.speed), *turning])

    @property
    def directions(self) -> np.ndarray:
        return np.array([-1, 1 if self.best[1] > 0 else -1, -1, -1])[: 3 + (self.turning is not None)]

    def arguments_at(self, point: np.ndarray) -> tuple[str, dict[str, Any]]:
        power, shape, speed, turning = [*point.tolist(), 0.0][:4]
        return self.arguments(math.exp(power), math.tanh(shape), math.exp(speed), abs(turning))

    def arguments(
        self, power: float, shape: float, speed: float, turning: float | None = None
    ) -> tuple[str, dict[str, float | str]]:
        """Return the kind of channel, and the arguments of its constructor."""
        k_factor, turning = float(k_factor_of(np.array(shape))), self.best_turning if turning is None else turning
        if self.motion != "ou":
            return "doppler", {
                "max_doppler": speed / (2 * math.pi),
                "k_factor": k_factor,
                "power": power,
                "spectrum": self.motion,
                **({"los_doppler": turning * speed / (2 * math.pi)} if turning else {}),
            }
        shared: dict[str, float | str] = {"power": power, "correlation_time": 1 / speed}
        if shape == 0:
            return "rayleigh", shared
        return (
            ("rice", {"k_factor": k_factor, **shared})
            if shape < 0
            else ("hoyt", {"q": float(q_of(np.array(shape))), **shared})
        )

    @property
    def best(self) -> tuple[float, float, float]:
        return float(self.power[0]), float(_restricted(self.shape, self.family)[0]), float(self.speed[0])

    @property
    def best_turning(self) -> float:
        return 0.0 if self.turning is None else float(self.turning[0])

    def channel(self, power: float, shape: float, speed: float, turning: float | None = None) -> Channel:
        return build(*self.arguments(power, shape, speed, turning))

    def intervals(self, blocks: Blocks) -> dict[str, Interval]:
        """Return each parameter's interval. A Rayleigh fit gets those of K and q that it cannot rule out."""
        motion = (
            {"correlation_time": 1 / self.speed} if self.motion == "ou" else {"max_doppler": self.speed / (2 * math.pi)}
        )
        found = {name: blocks.positive(values) for name, values in {"power": self.power, **motion}.items()}
        if self.turning is not None:
            shifts = self.turning * self.speed / (2 * math.pi)
            half = blocks.quantile * shifts[1:].std()
            found["los_doppler"] = Interval(float(shifts[0]), max(0.0, shifts[0] - half), float(shifts[0] + half))
        stretched = np.arctanh(self.shape)
        low, high = np.tanh(stretched[0] + np.array([-1, 1]) * blocks.quantile * stretched[1:].std())
        shapes = np.array([self.best[1], max(high, self.best[1]), min(low, self.best[1])])
        if self.family != "hoyt":
            found["k_factor"] = Interval(*k_factor_of(shapes).tolist())
        if self.family != "rice" and self.motion == "ou":
            found["q"] = Interval(*q_of(shapes).tolist())
        return found


def _restricted(shape: np.ndarray, family: str) -> np.ndarray:
    return {"rayleigh": 0 * shape, "rice": shape.clip(max=-1e-12), "hoyt": shape.clip(min=1e-12)}[family]


class _Seen(NamedTuple):
    """What is fitted, each with a first axis of [1 + replicates]. The variogram is at `lags`, in samples."""

    means: np.ndarray
    shape: np.ndarray
    lags: np.ndarray
    variogram: np.ndarray


def _observe(power: np.ndarray, blocks: Blocks, lags: np.ndarray) -> _Seen:
    level = float(np.nanmean(power))
    power = power / level
    means = blocks.draws @ blocks.sums(np.nan_to_num(power)) / (blocks.draws @ blocks.sums(np.isfinite(power)))
    means = means.clip(min=1e-12)
    return _Seen(level * means, fit_shape(power, blocks, means), *observed_variogram(power, blocks, lags))


def _unshadowed(seen: _Seen, first: Model, trace: Trace) -> _Seen:
    """Take out what dividing by a sliding mean does to fading itself, as measured on paths of the first fit."""
    window = round((trace.shadow_window or 0) * trace.sample_rate)
    steps = min(max(100 * window, 100_000), 2_000_000)
    if steps < 20 * max(window, seen.lags[-1]):
        return seen
    # Short paths side by side are quick to step, and their joints are too few to matter.
    each = min(steps, max(20 * window, 40 * int(seen.lags[-1])))
    power = (
        simulate(first.channel(*first.best), slot=1 / trace.sample_rate, steps=each, paths=steps // each)
        .numpy()
        .ravel()
    )
    blocks = Blocks(power, 0)
    plain, divided = (_observe(part, blocks, seen.lags) for part in (power, without_shadowing(power, window)))
    shape = np.tanh(np.arctanh(seen.shape) + np.arctanh(plain.shape[0]) - np.arctanh(divided.shape[0]))
    return seen._replace(shape=shape, variogram=seen.variogram * plain.variogram[0] / divided.variogram[0])


def _motions(
    seen: _Seen, blocks: Blocks, names: tuple[str, ...], family: str
) -> tuple[Motion, list[Motion], list[Motion]]:
    """Return the simplest motion that no other clearly beats, those that it does not rule out, and all of them."""
    memory, k_factor = blocks.memory, k_factor_of(_restricted(seen.shape, family))
    early = (seen.lags >= memory / 20) | (seen.lags == seen.lags[seen.lags <= memory][-1])

    def data(reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        used = early & (seen.lags <= max(2, reach * memory))
        return seen.lags[used], seen.variogram[:, used], k_factor

    # A line of sight that turns shows itself in the swings after the first fall.
    turns = family == "rice" and names != ("ou",)
    shared = data(6 if turns else 2)
    fits = [fit_speed(name, *shared) for name in names]
    fits += [fit_turning(name, *shared) for name in names if name != "ou" and turns]
    chosen = fits[0]
    for other in fits[1:]:
        chosen = other if beats(other, chosen) else chosen
    close = [each for each in fits if each is not chosen and (each.misfit < 1.5 * chosen.misfit).mean() > 0.1]
    # Where samples are independent, every motion gives the same forecast.
    rivals = sorted(close, key=lambda each: each.misfit[0])[:2] if seen.variogram[0].min() < 0.95 else []
    return fit_speed("ou", *data(2)) if chosen.name == "ou" else chosen, rivals, fits


def _model(seen: _Seen, trace: Trace, blocks: Blocks, law: str, names: tuple[str, ...]) -> Model:
    shape, rate = seen.shape, trace.sample_rate
    # The Bayesian information criterion in Wald's form, with the bootstrap's variance and the effective sample size.
    evidence = float((np.arctanh(shape[0]) / max(np.arctanh(shape[1:]).std(), 1e-6)) ** 2)
    penalty = math.log(max(blocks.independent_samples, 50))
    family = law if law != "auto" else "rayleigh" if evidence <= penalty else "rice" if shape[0] < 0 else "hoyt"
    chosen, rivals, fits = _motions(seen, blocks, names, family)
    misfits = ", ".join(
        f"{each.name}{' (turning)' * bool(each.turning.any())} {math.sqrt(each.misfit[0]):.3f}" for each in fits
    )
    test = (
        f"Rayleigh is kept unless (shape / error)² = {evidence:.3g} exceeds log(independent samples) = {penalty:.3g}."
    )
    criterion = f"{test if law == 'auto' else f'The law is {law}, as asked.'} Misfit of the autocorrelation: {misfits}."

    def with_motion(motion: Motion) -> Model:
        return Model(
            family="rayleigh" if family == "hoyt" and motion.name != "ou" else family,
            motion=motion.name,
            power=seen.means,
            shape=shape,
            speed=motion.speed * rate,
            lags=seen.lags / rate,
            correlation=1 - seen.variogram[0],
            misfit=math.sqrt(motion.misfit[0]),
            criterion=criterion,
            turning=motion.turning if motion.turning.any() else None,
        )

    return replace(with_motion(chosen), rivals=tuple(map(with_motion, rivals)))


def motion_names(law: str, motion: str) -> tuple[str, ...]:
    return {"auto": ("ou",) if law == "hoyt" else ("ou", *_SPECTRA), "doppler": _SPECTRA}.get(motion, (motion,))


def fit_model(trace: Trace, blocks: Blocks, model: str, motion: str = "auto") -> Model:
    """`model` fixes the law, or as "doppler" the kind of motion; `motion` fixes the motion."""
    law, motion = "auto" if model == "doppler" else model, model if (model, motion) == ("doppler", "auto") else motion
    names = motion_names(law, motion)
    if (law == "hoyt" and names != ("ou",)) or (model == "doppler" and motion == "ou"):
        raise ValueError(f"trace.model={model} does not go with trace.motion={motion}. Leave one of them out.")
    longest = min(max(8 * blocks.memory, 8), len(trace.power) // 4)
    lags = np.unique(np.concatenate([np.geomspace(1, longest, 32), np.linspace(1, longest, 24)]).round().astype(int))
    seen = _observe(trace.power, blocks, lags)
    fitted = _model(seen, trace, blocks, law, names)
    return _model(_unshadowed(seen, fitted, trace), trace, blocks, law, names) if trace.shadow_window else fitted
