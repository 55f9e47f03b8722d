"""A run over many coherence times, drawn a few slots at a time.

The variance of a weight is a product over the slots that fade independently, so one draw of a long run is hopeless.
Resampling between stages makes it a sum.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchfade.methods.sampling.population import grouped, in_groups
from torchfade.methods.tilt.aims import Aim
from torchfade.methods.tilt.draws import Points
from torchfade.methods.tilt.proposal import Proposal
from torchfade.methods.tilt.tuning import Tilt
from torchfade.simulation.random import Purpose, normal_pairs, path_counters, uniforms
from torchfade.simulation.resampling import systematic
from torchfade.support.devices import CPU
from torchfade.support.tracking import watched

_FRESH = 0.1  # A row leads the draw if the leading rows before it leave this share of its variance open.
_MOST_STAGES = 100
_SOFTNESS = 2e-4  # Of the fade's edge, so that rounding loses no path.


def leading_rows(tilt: Tilt, first: int = 0) -> list[int]:
    """Return the strongest mode's rows from `first` on, in order, that the earlier ones among them do not settle."""
    strongest = tilt.run.spread[0, : tilt.run.signal].argmax()
    rows = tilt.run.factor[0, first:] * (1 + tilt.bend[0, strongest]).rsqrt()
    rest, leading = torch.nn.functional.normalize(rows, dim=1).numpy(), []
    for place, row in enumerate(rest):
        if (share := row @ row) > _FRESH:
            leading.append(first + place)
            rest[place + 1 :] -= (rest[place + 1 :] @ row / share)[:, None] * row
    return leading


def _moved(powers: Tensor, width: int) -> slice:
    """Return the slots that the first `width` numbers of noise tell much about. `powers` is [slots, numbers]."""
    told = powers[:, :width].sum(1)
    slots = ((told > 0.03 * powers.sum(1)) & (told > 1e-4 * told.max())).nonzero()[:, 0].tolist() or [0]
    return slice(slots[0], slots[-1] + 1)


class Staged(Proposal):
    """Groups of `unit` paths are resampled by an estimate of their final weight."""

    def __init__(self, aim: Aim, level: float, unit: int, device: torch.device) -> None:
        tilt, self.aim, self.unit = aim.tilt(), aim, unit
        self.least_paths, self.evaluations = 32 * unit, 10.0
        self.steepness, self.log_probability = aim.settled.steepness, aim.settled.log_probability
        run, self.run, self.device, self.layout = tilt.run, tilt.run.to(device), device, f"in stages of {unit} paths"
        centre, deviation, self.log_mass = tilt.law()
        # In units of the threshold, float32 is enough for the estimate.
        unit_gain = torch.ones_like(run.spread[0]).index_fill_(0, torch.arange(run.signal, device=CPU), level**-0.5)
        alike = np.vstack([run.spread, tilt.weights, unit_gain])
        kinds, kind_of = map(torch.from_numpy, np.unique(alike, return_index=True, return_inverse=True, axis=1)[1:])
        rows, leading = (run.spread[..., None] * deviation)[:, kinds, None] * run.factor[:, None], leading_rows(tilt)
        # In this basis, the first k numbers of the noise settle the first k leading rows.
        rotation = torch.linalg.qr(rows[:, :, leading].mT, mode="complete").Q
        rows = rows @ rotation * unit_gain[kinds, None, None]
        stride = max(
            2 if len(leading) > 12 and self.steepness < 4 * len(leading) else 1,
            math.ceil(len(leading) / _MOST_STAGES),
        )
        self.ends = list(range(stride, len(leading) + 1, stride))
        counts = torch.tensor(run.counted, device=CPU)
        counted = torch.bincount(kind_of[: run.signal], minlength=len(kinds))[:, None] * counts.repeat(run.slots + 1)
        powers = (rows.square().sum(0) * counted[..., None]).sum(0).unflatten(0, (-1, run.instants)).sum(1)
        self.spans = [_moved(powers[:, done:], end - done) for done, end in itertools.pairwise([0, *self.ends])]
        unsettled = torch.nn.functional.pad(rows.square().flip(3).cumsum(3).flip(3), (0, 1))[..., self.ends]
        mean = (run.offset + run.spread[..., None] * (centre @ run.factor.mT)) * unit_gain[:, None]
        self.rows, self.mean, self.unsettled, self.counts, self.theta = (
            part.to(device, torch.float32)
            for part in (
                rows[:, kind_of],
                mean,
                unsettled.movedim(3, 0)[:, :, kind_of],
                counts,
                tilt.theta * level,
            )
        )
        self.to_y = (deviation[:, kinds, :, None] * rotation)[:, kind_of].to(device)
        self.centre, self.bend, self.pull = (part.to(device) for part in (centre, tilt.bend, tilt.pull))
        fresh = min(1.0, len(leading) / run.slots)
        # Neighbouring slots say much the same, so each has only a share of a vote.
        self.vote = min(1.0, 1.5 * fresh)
        # In a slow channel few runs follow a clear slot, so those that do not are thinned.
        self.lasting = 0.25 + 2 * fresh**2

    def _by_slot(self, values: Tensor) -> Tensor:
        """Sum [2, modes, rows, paths] over each slot's modes and over the instants that count."""
        return (values.sum((0, 1)).unflatten(0, (-1, self.run.instants)) * self.counts[:, None]).sum(1)

    def _rows(self, span: slice) -> slice:
        return slice(span.start * self.run.instants, span.stop * self.run.instants)

    def _gain(self, span: slice, noise: Tensor) -> Tensor:
        """Return the gains of these slots as far as the noise goes."""
        rows = self._rows(span)
        return (self.rows[:, :, rows, : noise.shape[2]] @ noise).add_(self.mean[..., rows, None])

    def _power(self, span: slice, gain: Tensor, decoding_noise: Tensor) -> Tensor:
        return self.run.form.power(tuple(gain), decoding_noise[:, span] if len(decoding_noise) else None)

    def _outlook(self, stage: int, noise: Tensor, decoding_noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return each moved slot's part in the log of the mean final weight, and its log odds to be lost, roughly."""
        run, span, ratio = self.run, self.spans[stage], self.aim.ratio
        gain, theta = self._gain(span, noise), self.theta[span, None]
        unsettled, squares = self.unsettled[stage, ..., self._rows(span), None], gain.square()
        settled, rest = self._by_slot(squares), self._by_slot(unsettled)
        variance = 4 * self._by_slot(squares.mul_(unsettled)) + 2 * self._by_slot(unsettled.square())
        power = settled if run.form.sums else self._power(span, gain, decoding_noise)
        room = 1 + 5 * _SOFTNESS - power - (rest + theta * variance) / ratio
        spread = (run.instants * variance / ratio**2 + _SOFTNESS**2).sqrt()
        # The logistic law has heavier tails than the Gaussian, as a power does.
        odds = (1.7 * room / spread).clamp(min=-50 / self.vote)
        return theta * (settled + theta * variance / 2) + self.vote * torch.nn.functional.logsigmoid(odds), odds

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        run, device, (modes, rank), slots = self.run, self.device, self.run.line_of_sight.shape[1:], self.run.slots + 1
        counters, groups = (
            path_counters(first, paths, device),
            path_counters(first // self.unit, paths // self.unit, device),
        )
        decoding_noise, known = torch.zeros(run.decoding_noise, slots, paths, dtype=torch.float64, device=device), 0
        extra = normal_pairs(seed, purpose, rank * modes, 1 + len(decoding_noise) * slots, counters)[0]
        log_weight, choices = 0 * extra[0].double(), uniforms(seed, Purpose.RESAMPLE, 0, len(self.ends), groups)
        # Each stage's paths are copied once, into the other of two buffers.
        noise, spare = torch.empty(2, rank, 2, modes, paths, dtype=torch.float32, device=device)
        parts = torch.zeros(slots, paths, dtype=torch.float32, device=device)
        for stage, (done, end) in watched(enumerate(itertools.pairwise([0, *self.ends, rank]))):
            for part, fresh in enumerate(normal_pairs(seed, purpose, done * modes, (end - done) * modes, counters)):
                noise[done:end, part] = fresh.view(end - done, modes, paths)
            # Decoding noise is drawn when its slot first counts, or resampling would thin it out.
            new = slice(known, known := max(known, self.spans[stage].stop) if stage < len(self.ends) else slots)
            if self.aim.decoding_noise:
                decoding_noise[:, new], logs = self.aim.decoding_noise(extra[1:].view(-1, slots, paths)[:, new], new)
                log_weight = log_weight + logs.sum((0, 1))
            if stage == len(self.ends):
                break
            span = self.spans[stage]
            parts[span], odds = self._outlook(stage, noise[:end].permute(1, 2, 0, 3), decoding_noise)
            if span.start == 0:
                parts[0] = (self.lasting + (-odds[0]).sigmoid()).log()
            outlook = parts.sum(0, dtype=torch.float64)
            weights, mean = grouped(log_weight + outlook, self.unit)
            ancestors = in_groups(systematic(weights, choices[stage]))
            log_weight, parts, decoding_noise = (
                mean - outlook[ancestors],
                parts.index_select(1, ancestors),
                decoding_noise[..., ancestors],
            )
            torch.index_select(noise[:end].flatten(0, 2), 1, ancestors, out=spare[:end].flatten(0, 2))
            noise, spare = spare, noise
        y = (self.to_y @ noise.permute(1, 2, 0, 3).double()).add_(self.centre[..., None])
        flat = y.flatten(0, 2)
        tilted = self.bend.flatten() @ (flat * flat) / 2 + self.pull.flatten() @ flat
        return Points(
            y, log_weight + tilted + self.log_mass, *run.powers(y, decoding_noise if len(decoding_noise) else None)
        )
