"""A run over many coherence times, drawn a few slots at a time.

The variance of a weight is a product over the slots that fade independently, so one draw of a long run is hopeless.
Resampling between stages makes it a sum.
"""

import itertools
import math

import torch
from torch import Tensor

from torchfade.methods.tilt.draws import Points, resampled, shadows
from torchfade.methods.tilt.tuning import Tilt
from torchfade.simulation.random import Purpose, normal_pairs, path_counters, uniforms
from torchfade.support.devices import CPU
from torchfade.support.tracking import watched

_FRESH = 0.1  # A slot leads the draw if the leading slots before it leave this share of its variance open.
_MOST_STAGES = 100
_SOFTNESS = 2e-4


def leading_slots(rows: Tensor) -> list[int]:
    """Return the slots, in order, that the earlier ones among them do not settle. `rows` is [slots, rank]."""
    rest = torch.nn.functional.normalize(rows, dim=1).numpy()
    leading: list[int] = []
    for slot, row in enumerate(rest):
        if (share := row @ row) > _FRESH:
            leading.append(slot)
            rest[slot + 1 :] -= (rest[slot + 1 :] @ row / share)[:, None] * row
    return leading


def tilted_rows(tilt: Tilt) -> Tensor:
    """Return the map [2, modes, 1 + slots, rank] from standard noise to the tilted scatter."""
    return tilt.run.spread[..., None, None] * tilt.run.factor[:, None] * (1 + tilt.bend).rsqrt()[:, :, None]


def _moved(rows: Tensor, width: int) -> slice:
    """Return the slots that the first `width` of the remaining numbers of noise tell much about."""
    powers = rows.square().sum((0, 1))
    told = powers[:, :width].sum(1)
    slots = ((told > 0.03 * powers.sum(1)) & (told > 1e-4 * told.max())).nonzero()[:, 0].tolist() or [0]
    return slice(slots[0], slots[-1] + 1)


class Staged:
    """Groups of `unit` paths are resampled by an estimate of their final weight. `ratio` is the usual S over R."""

    def __init__(self, tilt: Tilt, level: float, ratio: float, unit: int, device: torch.device) -> None:
        self.tilt, self.run, self.level, self.ratio, self.unit = tilt, tilt.run.to(device), level, ratio, unit
        self.layout, self.device = f"in stages, in groups of {unit}", device
        run, rows = tilt.run, tilted_rows(tilt)
        centre, deviation, log_mass = (
            part[..., 0] for part in tilt.law(torch.ones(1, dtype=torch.float64, device=CPU))
        )
        leading = leading_slots(rows[0, run.spread[0].argmax()])
        # In this basis, the first k numbers of the noise settle the first k leading slots.
        rotation = torch.linalg.qr(rows[:, :, leading].mT, mode="complete").Q
        rows, stride = rows @ rotation, max(2 if len(leading) > 12 else 1, math.ceil(len(leading) / _MOST_STAGES))
        self.ends = list(range(stride, len(leading) + 1, stride))
        mean = run.offset + run.spread[..., None] * (centre @ run.factor.mT)
        unsettled = torch.stack([rows[..., end:].square().sum(3) for end in self.ends])
        self.spans = [
            _moved(rows[..., done:] / math.sqrt(level), end - done) for done, end in itertools.pairwise([0, *self.ends])
        ]
        # In units of the threshold, float32 is enough for the estimate.
        self.rows, self.mean = ((part / math.sqrt(level)).to(device, torch.float32) for part in (rows, mean))
        self.unsettled, self.theta = (
            part.to(device, torch.float32)
            for part in (unsettled / level, torch.nn.functional.pad(tilt.theta, (1, 0)) * level)
        )
        self.to_y, self.centre, self.bend, self.pull = (
            part.to(device) for part in (deviation[..., None] * rotation, centre, tilt.bend, tilt.pull)
        )
        self.log_mass, fresh = log_mass.item(), len(leading) / len(tilt.theta)
        # Neighbouring slots say much the same, so each has only a share of a vote.
        self.vote = min(1.0, 1.5 * fresh)
        # In a slow channel few runs follow a clear slot, so those that do not are thinned.
        self.lasting = 0.25 + 2 * fresh**2

    def _outlook(self, stage: int, noise: Tensor, raised: Tensor) -> Tensor:
        """Return each moved slot's part in the log of the mean final weight, [slots, paths], roughly."""
        span = self.spans[stage]
        gain = (self.rows[:, :, span, : noise.shape[2]] @ noise).add_(self.mean[..., span, None])
        unsettled, theta, squares = self.unsettled[stage, ..., span], self.theta[span, None], gain * gain
        settled, rest = squares.sum((0, 1)), unsettled.sum((0, 1))[:, None]
        variance = 4 * squares.mul_(unsettled[..., None]).sum((0, 1)) + 2 * unsettled.square().sum((0, 1))[:, None]
        power = settled if self.run.receiver.sums else self.run.receiver.power(tuple(gain))
        # The edge is soft, so that rounding loses no path.
        room = raised * (1 + 5 * _SOFTNESS) - power - (rest + theta * variance) / self.ratio
        spread = (variance / self.ratio**2 + (_SOFTNESS * raised) ** 2).sqrt()
        # The logistic law has heavier tails than the Gaussian, as a power does.
        odds = (1.7 * room / spread).clamp(min=-50 / self.vote)
        parts = theta * (settled + theta * variance / 2) + self.vote * torch.nn.functional.logsigmoid(odds)
        if span.start == 0:
            parts[0] = (self.lasting + (-odds[0]).sigmoid()).log()
        return parts

    def draw(self, seed: int, purpose: Purpose, first: int, paths: int) -> Points:
        run, device, groups = self.run, self.device, paths // self.unit
        counters, (modes, rank) = path_counters(first, paths, device), run.sight.shape[1:]
        shadow, log_weight = shadows(self.tilt, normal_pairs(seed, purpose, rank * modes, 1, counters)[0][0])
        raised = (shadow * run.receiver.shadowing).exp()
        choices = uniforms(seed, Purpose.RESAMPLE, 0, len(self.ends), path_counters(first // self.unit, groups, device))
        # Each stage's paths are copied once, into the other of two buffers.
        noise, spare = torch.empty(2, rank, 2, modes, paths, dtype=torch.float32, device=device)
        parts = torch.zeros(run.factor.shape[1], paths, dtype=torch.float32, device=device)
        for stage, (done, end) in watched(enumerate(itertools.pairwise([0, *self.ends, rank]))):
            for part, fresh in enumerate(normal_pairs(seed, purpose, done * modes, (end - done) * modes, counters)):
                noise[done:end, part] = fresh.view(end - done, modes, paths)
            if stage == len(self.ends):
                break
            known = noise[:end].permute(1, 2, 0, 3)
            parts[self.spans[stage]] = self._outlook(stage, known, raised.float().clamp(1e-15, 1e15))
            outlook = parts.sum(0, dtype=torch.float64)
            ancestors, mean = resampled((log_weight + outlook).view(groups, self.unit), choices[stage])
            log_weight, raised, parts = mean - outlook[ancestors], raised[ancestors], parts.index_select(1, ancestors)
            torch.index_select(noise[:end].flatten(0, 2), 1, ancestors, out=spare[:end].flatten(0, 2))
            noise, spare = spare, noise
        y = (self.to_y @ noise.permute(1, 2, 0, 3).double()).add_(self.centre[..., None])
        flat = y.flatten(0, 2)
        tilted = self.bend.flatten() @ (flat * flat) / 2 + self.pull.flatten() @ flat
        return Points(y, log_weight + tilted + self.log_mass, *run.powers(y), raised)
