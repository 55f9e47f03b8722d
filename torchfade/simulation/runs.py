"""What a Gaussian link offers the tilt: one run of slots as a linear map of white noise, and its summed power.

The slot before the run and the rest of a stretch around it come with it.
"""

import functools
import math
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchfade.channels.forms import GaussianForm
from torchfade.problem import Problem
from torchfade.simulation.colouring import correlation_matrices, matrix_factors
from torchfade.simulation.random import Purpose, Words, normal_pairs
from torchfade.support.devices import CPU
from torchfade.support.tracking import decomposable

_NEGLIGIBLE = 1e-10  # Of the threshold's power, and of the motion within the run.
_WEAK = 3e-6  # Of the power that the rate needs. A weaker mode moves a margin by under 1e-4 dB.
_FARTHEST = 1e4  # Deviations of noise: beyond this, cancelling the line of sight loses digits.


def stretch_factor(form: GaussianForm, slots: int) -> Tensor:
    """Return F [2, slots × instants, rank] for I and Q, on the CPU, with F Fᵀ their correlation over the slots."""
    if not (form.lines and is_smooth(form, slots)):
        return matrix_factors(form, slots, form.reception.instants)
    # Eigenvalues keep 16 digits of a power. Singular values of the lines keep 16 of an amplitude.
    times = form.times(slots, CPU) - slots / 2
    frequencies, powers = (torch.from_numpy(part) for part in form.lines((times.max() - times.min()).item() + 1))
    # The spectrum is symmetric, so one side of it will do.
    side = frequencies >= -1e-12 * frequencies.max()
    frequencies, powers = frequencies[side], powers[side] * (1 + (frequencies[side] > 1e-12 * frequencies.max()))
    phases = 2 * math.pi * times[:, None] * frequencies
    lines = torch.cat([phases.cos(), phases.sin()], 1) * (powers / powers.sum()).sqrt().repeat(2)
    left, values, _ = torch.linalg.svd(decomposable(lines), full_matrices=False)
    return _signed(left * values)[:, values > 1e-15 * values[0]].expand(2, -1, -1)


def is_smooth(form: GaussianForm, slots: int) -> bool:
    """Say whether some slots all but follow from their neighbours."""
    return bool(torch.linalg.eigvalsh(correlation_matrices(form, min(slots, 48), form.reception.instants)[0])[0] < 1e-6)


def _signs(columns: Tensor) -> Tensor:
    """Return a sign for each column that does not depend on the library, so a seed means the same anywhere."""
    ramp = torch.linspace(1, 2, columns.shape[-2], dtype=columns.dtype, device=columns.device).exp()[:, None]
    return torch.where((columns * ramp).sum(-2, keepdim=True) < 0, -1.0, 1.0)


def _signed(columns: Tensor) -> Tensor:
    return columns * _signs(columns)


@dataclass(frozen=True)
class Run:
    """The gain is `offset` + `spread` (`factor` @ y), where y - `line_of_sight` is white noise. Axis 0 is (I, Q).

    At y = 0 the scatter cancels the line of sight as far as it can, and `offset` is what remains. The modes of other
    sources follow the signal's. A row is an instant of a slot, and the first slot is the one before the run.

    Attributes:
        factor: [2, rows, rank].
        spread: [2, modes].
        sight: the line of sight in terms of the noise, [2, modes, rank].
        offset: [2, modes, rows].
        scales: whether the offset is negligible, so that the gain scales with y.
        motion: the power of the scatter's change over the run, for a scatter of power 1.
        surrounding_factor, surrounding_mean, surrounding_own: the stretch's slots before and then after, nearest first.
            Their rows are the mean [2, modes, rows] plus `spread` times the factor [2, rows, rank] @ the white noise
            and `surrounding_own` @ fresh noise.
    """

    form: GaussianForm
    factor: Tensor
    spread: Tensor
    line_of_sight: Tensor
    offset: Tensor
    scales: bool
    motion: float
    surrounding_factor: Tensor
    surrounding_mean: Tensor
    surrounding_own: Tensor

    @classmethod
    def of(cls, problem: Problem, stretch: Tensor, slots: int, after: int = 0) -> Self:
        """Return the run of `slots` that `after` slots follow in a stretch, from the stretch's factor, on the CPU."""
        form, level = problem.channel.gaussian_form(), problem.level
        form = form.without_modes_below(_WEAK * level / (1 + form.reception.snr), of_array=not form.interferers)
        form = replace(
            form, interferers=tuple(each.without_modes_below(_WEAK, of_array=False) for each in form.interferers)
        )
        instants = torch.arange(len(form.reception.instants), device=CPU)
        length = stretch.shape[1] // len(instants)
        # A window that the run fills has no slot before it, so its first stands in.
        own = torch.arange(slots + 1, device=CPU).add_(first := length - after - slots - 1).clamp(min=0)
        rest = torch.cat(
            [torch.arange(max(0, first), device=CPU).flip(0), torch.arange(length - after, length, device=CPU)]
        )
        rows, others = ((each[:, None] * len(instants) + instants).flatten() for each in (own, rest))
        left, values, right = torch.linalg.svd(
            decomposable(stretch[:, rows]), full_matrices=len(rows) < stretch.shape[2]
        )
        motion = values[:, 1].max().item() ** 2 if values.shape[1] > 1 and not problem.channel.constant else 0.0
        floor = max(_NEGLIGIBLE * min(level, motion or level), 1e-28)
        rank = max(1, int((values.amax(0) ** 2 > floor).sum()))
        signs = _signs(left[..., :rank])
        factor = left[..., :rank] * values[:, None, :rank] * signs
        spread = torch.cat([source.spread for source in form.sources], 1).cpu()
        mean = torch.cat([source.means(form.times(length, problem.device)) for source in form.sources], 1).cpu()
        line_of_sight = (mean[..., rows] @ factor) / (spread[..., None] * values[:, None, :rank] ** 2)
        line_of_sight = line_of_sight.where(line_of_sight.abs() < _FARTHEST, 0.0)
        offset = mean[..., rows] - spread[..., None] * (line_of_sight @ factor.mT)
        scales = offset.square().sum((0, 1)).max().item() <= 100 * floor * max(
            1, form.line_of_sight.square().sum().item()
        )
        turned = stretch[:, others] @ right.mT
        fresh = turned[..., rank:]
        return cls(
            form=form,
            factor=factor,
            spread=spread,
            line_of_sight=line_of_sight,
            offset=torch.zeros_like(offset) if scales else offset,
            scales=scales,
            motion=motion,
            surrounding_factor=turned[..., :rank] * signs,
            surrounding_mean=mean[..., others],
            surrounding_own=_signed(fresh[..., fresh.square().sum(1).amax(0) > _NEGLIGIBLE * level]),
        )

    @property
    def instants(self) -> int:
        return self.form.instants

    @property
    def counted(self) -> tuple[bool, ...]:
        """Whether each instant of a slot counts in its summed power."""
        return self.form.reception.heard

    @property
    def decoding_noise(self) -> int:
        """How many standard normals decide, beside the gains, whether a slot is lost."""
        return self.form.reception.decoding_noise

    @property
    def one_cause(self) -> bool:
        """Whether all that fails a slot lies in the summed modes, and a loss has one cause."""
        return not self.form.interferers and len(self.form.log_chances) == 1

    def sum_decides(self, steepness: float) -> bool:
        """Say whether a slot fails only where its summed power is low, at this d log P / d log level."""
        return self.one_cause and steepness >= self.form.reception.sum_decides_from

    def needed(self, normals: np.ndarray) -> np.ndarray:
        """Return the factor on the level that these values of the decoding noise bring."""
        reception = self.form.reception
        return (
            reception.curve.needed(torch.from_numpy(normals)).numpy() / reception.snr
            if reception.curve
            else 1 + 0 * normals
        )

    def log_lost(self, ratios: np.ndarray) -> np.ndarray:
        """Return the log chance of losing a slot whose R is so many times the level."""
        reception = self.form.reception
        if reception.curve is None:
            return np.where(ratios <= 1, 0.0, -np.inf)
        return self.decoding_noise * reception.curve.log_chance(torch.from_numpy(ratios * reception.snr)).numpy()

    @property
    def slots(self) -> int:
        return self.factor.shape[1] // self.instants - 1

    @property
    def surrounding(self) -> int:
        return self.surrounding_factor.shape[1] // self.instants

    @property
    def signal(self) -> int:
        """The modes of the signal."""
        return len(self.form.powers)

    @property
    def path_values(self) -> float:
        """About the numbers that one path of the run takes."""
        return self.line_of_sight.numel() + 2 * self.form.width * (self.slots + 1) + 48

    @functools.cached_property
    def kinds(self) -> tuple[np.ndarray, np.ndarray]:
        """One mode of each kind that a tilt treats alike, and the kind of every mode."""
        line_of_sight = np.pad(self.form.line_of_sight.cpu().numpy() + 1, (0, self.spread.shape[1] - self.signal))
        _, first, kind = np.unique(
            np.vstack([line_of_sight, self.spread.numpy()]), return_index=True, return_inverse=True, axis=1
        )
        return first, kind.ravel()

    def turned(self, rotation: Tensor) -> Self:
        """Return the same run, with the noise in another orthonormal basis [2, rank, rank]."""
        rotation = rotation * _signs(self.factor @ rotation)
        return replace(
            self,
            factor=self.factor @ rotation,
            line_of_sight=self.line_of_sight @ rotation,
            surrounding_factor=self.surrounding_factor @ rotation,
        )

    def to(self, device: torch.device) -> Self:
        tensors = ((each.name, getattr(self, each.name)) for each in fields(self))
        moved: dict[str, Any] = {name: each.to(device) for name, each in tensors if isinstance(each, Tensor)}
        return replace(self, **moved)

    @property
    def dtype(self) -> torch.dtype:
        # A band's logarithms are twice as fast in float32, which is enough if the gain moves visibly.
        return torch.float32 if self.form.layout.band is not None and self.motion > 1e-6 else torch.float64

    def gain(self, y: Tensor, dtype: torch.dtype | None = None, first_slot: int = 0) -> Tensor:
        """Return [2, modes, rows, paths]."""
        dtype, rows = dtype or self.dtype, slice(first_slot * self.instants, None)
        gain = (self.spread[..., None, None].to(dtype) * self.factor[:, None, rows].to(dtype)) @ y.to(dtype)
        return gain if self.scales else gain.add_(self.offset[..., rows, None])

    def powers(self, y: Tensor, decoding_noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return R before the run and its highest within it, each [paths], for y [2, modes, rank, paths]."""
        power = self.form.power(tuple(self.gain(y)), decoding_noise).double()
        return power[0], power[1:].amax(0).clamp(min=1e-200)

    def summed(self, y: Tensor) -> Tensor:
        """Return the summed power of the signal in each slot, [1 + slots, paths]."""
        rows = self.gain(y)[:, : self.signal].square().sum((0, 1)).unflatten(0, (-1, self.instants))
        return rows[:, : sum(self.counted)].sum(1).double()

    def surrounding_gain(self, y: Tensor, seed: int, counters: Words) -> Tensor:
        """Draw the stretch's other slots given y, [2, modes, rows, paths]."""
        modes, own = self.spread.shape[1], self.surrounding_own.shape[2]
        fresh = torch.stack(normal_pairs(seed, Purpose.SURROUNDINGS, 0, modes * own, counters))
        white = torch.cat([y - self.line_of_sight[..., None], fresh.view(2, modes, own, y.shape[3])], 2)
        white *= self.spread[..., None, None]
        gain = torch.cat([self.surrounding_factor, self.surrounding_own], 2)[:, None] @ white
        return gain.add_(self.surrounding_mean[..., None]) if self.surrounding_mean.any() else gain

    def surroundings_faded(self, y: Tensor, level: float, seed: int, counters: Words) -> Tensor:
        """Return where R in the other slots is below the level, [surrounding, paths]."""
        if not self.surrounding:
            return y.new_zeros(0, y.shape[3], dtype=torch.bool)
        count = self.decoding_noise * self.surrounding
        decoding_noise = (
            normal_pairs(seed, Purpose.SURROUNDINGS, 2**50, count, counters)[0].unflatten(0, (-1, self.surrounding))
            if count
            else None
        )
        return self.form.below(tuple(self.surrounding_gain(y, seed, counters)), y.new_tensor(level), decoding_noise)
