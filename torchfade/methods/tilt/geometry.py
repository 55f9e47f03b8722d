"""One run of slots as a linear map of white noise, with the slot before it and the rest of a stretch around it."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchfade.channels.forms import GaussianForm
from torchfade.channels.receiver import Receiver
from torchfade.problem import Problem
from torchfade.simulation.colouring import correlation_matrices, factor_of
from torchfade.simulation.random import Purpose, Words, normal_pairs
from torchfade.support.devices import CPU

_NEGLIGIBLE = 1e-10  # Of the threshold's power, and of the motion within the run.
_FARTHEST = 1e4  # Deviations of noise: beyond this, cancelling the line of sight loses digits.


def stretch_factor(form: GaussianForm, slots: int, device: torch.device) -> Tensor:
    """Return F [2, slots, rank] for I and Q, on the CPU, with F Fᵀ their correlation over successive slots."""
    if form.lines and is_smooth(form, slots, device):
        # Eigenvalues keep 16 digits of a power. Singular values of the lines keep 16 of an amplitude.
        frequencies, powers = (torch.from_numpy(part) for part in form.lines(slots))
        # The spectrum is symmetric, so one side of it will do.
        side = frequencies >= -1e-12 * frequencies.max()
        frequencies, powers = frequencies[side], powers[side] * (1 + (frequencies[side] > 1e-12 * frequencies.max()))
        times = torch.arange(slots, dtype=torch.float64, device=CPU) - slots / 2
        phases = 2 * math.pi * times[:, None] * frequencies
        lines = torch.cat([phases.cos(), phases.sin()], 1) * (powers / powers.sum()).sqrt().repeat(2)
        left, values, _ = torch.linalg.svd(lines, full_matrices=False)
        return _signed(left * values)[:, values > 1e-15 * values[0]].expand(2, -1, -1)
    first, second = correlation_matrices(form, slots, device)
    factors = [factor_of(first)]
    factors.append(factors[0] if torch.equal(first, second) else factor_of(second))
    rank = max(factor.shape[1] for factor in factors)
    return torch.stack([torch.nn.functional.pad(factor, (0, rank - factor.shape[1])) for factor in factors])


def is_smooth(form: GaussianForm, slots: int, device: torch.device) -> bool:
    """Say whether some slots all but follow from their neighbours."""
    return bool(torch.linalg.eigvalsh(correlation_matrices(form, min(slots, 48), device)[0])[0] < 1e-6)


def _signs(columns: Tensor) -> Tensor:
    """Return a sign for each column that does not depend on the library, so a seed means the same anywhere."""
    ramp = torch.linspace(1, 2, columns.shape[-2], dtype=columns.dtype, device=columns.device).exp()[:, None]
    return torch.where((columns * ramp).sum(-2, keepdim=True) < 0, -1.0, 1.0)


def _signed(columns: Tensor) -> Tensor:
    return columns * _signs(columns)


@dataclass(frozen=True)
class Run:
    """The gain is `offset` + `spread` (`factor` @ y), where y - `sight` is white noise. The first axis is (I, Q).

    At y = 0 the scatter cancels the line of sight as far as it can, and `offset` is what remains.

    Attributes:
        factor: [2, 1 + slots, rank]. Row 0 is the slot before the run.
        spread: [2, modes].
        sight: the line of sight in terms of the noise, [2, modes, rank].
        offset: [2, modes, 1 + slots].
        scales: whether the offset is negligible, so that the gain scales with y.
        motion: the power of the scatter's change over the run, for a scatter of power 1.
        other_factor, other_mean, other_own: the stretch's other slots, nearest first. They are `other_mean`
            [2, modes, others] plus `spread` times `other_factor` [2, others, rank] @ the white noise and `other_own` @
            fresh noise.
    """

    receiver: Receiver
    factor: Tensor
    spread: Tensor
    sight: Tensor
    offset: Tensor
    scales: bool
    motion: float
    other_factor: Tensor
    other_mean: Tensor
    other_own: Tensor

    @classmethod
    def of(cls, problem: Problem, stretch: Tensor, slots: int, opens: bool = False) -> Self:
        """Return the run of `slots` that ends a stretch, or `opens` it, from the stretch's factor. It is on the CPU."""
        form, level, length = problem.channel.gaussian_form(), problem.threshold.item() ** 2, stretch.shape[1]
        receiver = form.receiver.without_modes_below(1e-6 * level / (1 + form.receiver.snr))
        # A window that the run fills has no slot before it, so its first stands in.
        rows = torch.arange(slots + 1, device=CPU).add_(0 if opens else length - slots - 1).clamp(min=0)
        others = torch.arange(slots + 1, max(slots + 1, length), device=CPU)
        others = others if opens else length - 1 - others
        left, values, right = torch.linalg.svd(stretch[:, rows], full_matrices=slots + 1 < stretch.shape[2])
        motion = values[:, 1].max().item() ** 2 if values.shape[1] > 1 and not problem.channel.constant else 0.0
        floor = max(_NEGLIGIBLE * min(level, motion or level), 1e-28)
        rank = max(1, int((values.amax(0) ** 2 > floor).sum()))
        signs = _signs(left[..., :rank])
        factor = left[..., :rank] * values[:, None, :rank] * signs
        spread = (form.variance.sqrt()[:, None] * receiver.powers.sqrt()).cpu()
        times = torch.arange(length, dtype=torch.float64, device=problem.device)
        mean = (form.mean(times).T[:, None] * receiver.sight[:, None]).cpu()
        sight = (mean[..., rows] @ factor) / (spread[..., None] * values[:, None, :rank] ** 2)
        sight = sight.where(sight.abs() < _FARTHEST, 0.0)
        offset = mean[..., rows] - spread[..., None] * (sight @ factor.mT)
        scales = offset.square().sum((0, 1)).max().item() <= 100 * floor * max(1, receiver.sight.square().sum().item())
        turned = stretch[:, others] @ right.mT
        own = turned[..., rank:]
        return cls(
            receiver=receiver,
            factor=factor,
            spread=spread,
            sight=sight,
            offset=torch.zeros_like(offset) if scales else offset,
            scales=scales,
            motion=motion,
            other_factor=turned[..., :rank] * signs,
            other_mean=mean[..., others],
            other_own=_signed(own[..., own.square().sum(1).amax(0) > _NEGLIGIBLE * level]),
        )

    def turned(self, rotation: Tensor) -> Self:
        """Return the same run, with the noise in another orthonormal basis [2, rank, rank]."""
        rotation = rotation * _signs(self.factor @ rotation)
        return replace(
            self, factor=self.factor @ rotation, sight=self.sight @ rotation, other_factor=self.other_factor @ rotation
        )

    def to(self, device: torch.device) -> Self:
        moved: dict[str, Any] = {name: each.to(device) for name, each in vars(self).items() if isinstance(each, Tensor)}
        return replace(self, **moved)

    def powers(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return R before the run and its highest within it, each [paths], for y [2, modes, rank, paths]."""
        # A band's logarithms are twice as fast in float32, which is enough if the gain moves visibly.
        dtype = torch.float32 if self.receiver.band is not None and self.motion > 1e-6 else torch.float64
        gain = (self.spread[..., None, None] * self.factor[:, None]).to(dtype) @ y.to(dtype)
        power = self.receiver.power(tuple(gain if self.scales else gain.add_(self.offset[..., None]))).double()
        return power[0], power[1:].amax(0)

    def others_faded(self, y: Tensor, levels: Tensor, seed: int, counters: Words) -> Tensor:
        """Draw the stretch's other slots given y. Return where R is below each path's level, [others, paths]."""
        modes, own = self.spread.shape[1], self.other_own.shape[2]
        fresh = torch.stack(normal_pairs(seed, Purpose.SURROUNDINGS, 0, modes * own, counters))
        white = torch.cat([y - self.sight[..., None], fresh.view(2, modes, own, y.shape[3])], 2)
        white *= self.spread[..., None, None]
        gain = torch.cat([self.other_factor, self.other_own], 2)[:, None] @ white
        return self.receiver.below(
            tuple(gain.add_(self.other_mean[..., None]) if self.other_mean.any() else gain), levels
        )
