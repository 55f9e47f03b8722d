"""`rare_probability`: the tail of any PyTorch model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchfade import plots
from torchfade.estimators.asking import asking, time_notes
from torchfade.estimators.user_score import UserScore
from torchfade.methods.options import Batch, Options, Progress
from torchfade.methods.sampling.loop import Job
from torchfade.methods.sampling.workers import workers_that_fit
from torchfade.methods.smc.particles import Particles
from torchfade.methods.smc.sampler import GuidedSampler
from torchfade.methods.smc.schedule import DEEPEST, PILOT_PATHS
from torchfade.methods.tally import Tally
from torchfade.results import Result, plain
from torchfade.score import Score
from torchfade.simulation.compiler import Compiler
from torchfade.simulation.random import Purpose, path_counters, uniforms
from torchfade.support import checks
from torchfade.support.devices import require_memory, resolve_device
from torchfade.support.torch_settings import threads
from torchfade.support.tracking import Stopped, seconds_left
from torchfade.support.warning import warn

_USUAL_ERROR = 0.1
_POOL = 20  # Particles that are kept for each failing sample that is wanted.
_CHECKED = 100  # Failing samples on which rounding is looked for.
_EVENT = 0.0  # Its key in `Progress.estimates`.
NO_GRADIENT = "score gives no gradient, so splitting was used. It is quicker if written in PyTorch throughout."
ROUNDED = "Rounding makes score flat at the event, so this may be far off. Compute it in float64, as by model.double()."


@dataclass(frozen=True, repr=False)
class RareProbability(Result):
    """The probability that all conditions of a score are below 0.

    Attributes:
        probability, std_error, lower, upper: the last two bound its 95% interval.
        samples: noise that lies in the event, [samples, size], each about equally likely given it. Some may repeat.
            A job that only adds up stored sums has none.
        method: "smc", or "splitting" for a score with no gradient.
        paths, notes, warnings, partial, tallies: as in `FadeCCDF`.
    """

    probability: float
    std_error: float
    lower: float
    upper: float
    samples: Tensor
    method: str
    paths: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    partial: bool = False
    tallies: tuple[Tally, ...] = field(default=(), repr=False)

    drawn_by = staticmethod(plots.plot_failing_noise)

    def columns(self) -> dict[str, list]:
        return {name: [plain(getattr(self, name))] for name in ("probability", "std_error", "lower", "upper", "paths")}

    def headline(self) -> str:
        return (
            f"P(score < 0) = {self.probability:.3g}, from {self.lower:.3g} to {self.upper:.3g} (95%), by {self.method}"
        )


class _Keeping(GuidedSampler):
    """Keeps the particles of its first groups."""

    def __init__(self, score: Score, options: Options, samples: int) -> None:
        super().__init__(score, [_EVENT], options)
        self.most, self.kept = _POOL * samples, dict[int, tuple[Tensor, Tensor]]()

    def particles(self, first: int, units: int) -> Particles:
        particles = super().particles(first, units)
        if first * self.unit < min(self.kept, default=first) * self.unit + self.most:
            self.kept[first] = particles.noise, particles.log_weights()
        return particles

    def samples(self, count: int) -> Tensor:
        # Later rounds may have been begun on other threads, and dropped.
        kept = [each for _, each in sorted(self.kept.items())]
        limit = self.unit * math.ceil(min(self.most, self.least_units * self.unit) / self.unit)
        noise = torch.cat(
            [self.score.log_chances.new_zeros(self.score.size, 0, dtype=self.score.dtype), *(each[0] for each in kept)],
            1,
        )[:, :limit]
        logs = torch.cat([self.score.log_chances.new_zeros(0), *(each[1] for each in kept)])[:limit]
        if not (logs > -math.inf).any():
            return noise[:, :0].T
        places = uniforms(self.seed, Purpose.CHOICE, 0, 1, path_counters(0, count, noise.device))[0].double()
        shares = logs.softmax(0).cumsum(0)
        return noise[:, torch.searchsorted(shares, places * shares[-1])].T.contiguous()


def rare_probability(
    score: Callable[[Tensor], Any],
    size: int,
    *,
    rel_error: float | None = None,
    paths: int | None = None,
    samples: int = 100,
    seed: int = 0,
    device: str | torch.device = "cpu",
    dtype: torch.dtype | None = None,
    progress: Callable[[Progress], None] | None = None,
    batch: Batch | None = None,
    time_limit: float | None = None,
) -> RareProbability:
    """Return the probability that a function of standard normal noise is below 0, however small that is.

    The search follows the score downhill. If the event can come about in separate ways, some may be missed.

    Args:
        score: maps noise [paths, size] to [paths], or to [paths, conditions] of which all must be below 0.
        rel_error: the 95% half-width to reach; 0.1 unless `paths` is given.
        samples: how many failing samples of the noise to return.
        dtype: of the noise. By default it is float64, or float32 if the score does not take that.

    See `fade_ccdf` for the other arguments.
    """
    size, samples = checks.whole("size", size, 1, 10**8), checks.whole("samples", samples, 0, 10**7)
    options = Options.checked(paths=paths, rel_error=rel_error, seed=seed, progress=progress, batch=batch)
    options = options.with_usual_error(_USUAL_ERROR)
    if dtype not in (None, torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    device = resolve_device(device)
    require_memory(200 * size * (10 * PILOT_PATHS + samples), device, "Noise of this size", "Lower size or samples.")
    with asking(time_limit):
        with threads(1):
            sampler = _Keeping(checked := UserScore(score, size, dtype, device), options, max(samples, _CHECKED))
        if not sampler.schedule.reached:
            raise ValueError(
                f"The event was not reached: it is impossible or rarer than {DEEPEST:g}, or score does not fall "
                "towards it. Check that score can go below 0."
            )
        method = "smc" if checked.differentiable else "splitting"
        job = Job(method, [sampler], options, Compiler(False, device), 0.0, {_EVENT: _EVENT})
        outcome = job.run(workers_that_fit(device))
        if math.isnan((found := outcome.estimates[_EVENT]).probability) and seconds_left() < 0:
            raise Stopped
        late = time_notes(outcome, options)
    doubts = (
        [found.doubt.replace(" at {durations}", "").replace("fade longer than {durations}", "path in the event")]
        if found.doubt
        else []
    )
    failing = sampler.samples(max(samples, _CHECKED))
    doubts += [ROUNDED] * checked.is_flat_at(failing[:_CHECKED])
    warn(*doubts)
    return RareProbability(
        *(found.probability, found.std_error, found.lower, found.upper, failing[:samples], method, found.paths),
        notes=(*[NO_GRADIENT] * (not checked.differentiable), *outcome.notes, *late),
        warnings=tuple(doubts),
        partial=outcome.partial,
        tallies=outcome.tallies,
    )
