"""The score of a whole window: each attempt to decode a packet, on each link, is one condition."""

import math

import torch
from torch import Tensor

from torchfade.score import Score
from torchfade.simulation.dynamics import State
from torchfade.simulation.random import path_counters
from torchfade.simulation.windows import WindowSource
from torchfade.support.numerics import TINY


def chance_of_total(lost: Tensor, limit: int) -> Tensor:
    """From independent chances [slots, paths], return the chance [paths] that over `limit` slots are lost."""
    counts, passed = torch.nn.functional.pad(torch.ones_like(lost[:1]), (0, 0, 0, limit)), torch.zeros_like(lost[0])
    for chance in lost:
        passed = passed.addcmul(counts[-1], chance)
        counts = counts.lerp(torch.nn.functional.pad(counts[:-1], (0, 0, 1, 0)), chance)
    return passed


def chance_of_run(lost: Tensor, limit: int) -> Tensor:
    """Like `chance_of_total`, for slots that are lost in a row."""
    runs = lost.clamp(min=TINY).log().unfold(0, limit + 1, 1).sum(2).exp()
    onsets = runs * torch.cat([torch.ones_like(lost[:1]), 1 - lost[: len(runs) - 1]])
    # An onset is the first if no run had ended before its clear slot, which those of the block before tell.
    passed = lost.new_zeros(limit + 2, lost.shape[1])
    for block in onsets.split(limit + 2):
        passed = passed[-1] + (block * (1 - passed[: len(block)])).cumsum(0)
    return passed[-1]


class WindowScore(Score):
    """R over the threshold's power, less 1. The event is that the count of lost slots passes `limit`."""

    dtype = torch.float32

    def __init__(self, source: WindowSource, limit: int) -> None:
        self.source, self.problem, self.limit, self.path_values = source, source.problem, limit, source.path_values
        # The slot before a run does not count.
        self.first, self.slots = int(self.problem.is_run), self.problem.steps - int(self.problem.is_run)
        white = source.white(path_counters(0, 1, self.problem.device))
        self.shapes = [part.shape[:-1] for part in white]
        self.size = sum(shape.numel() for shape in self.shapes)
        # A link with fewer causes than another shares out its last one.
        self.causes, chances = list[Tensor](), list[Tensor]()
        for window, own, _ in source.by_link(white):
            causes = torch.arange(source.causes, device=self.problem.device).clamp(max=len(window.log_chances) - 1)
            shared = window.log_chances[causes] - torch.bincount(causes)[causes].log()
            self.causes.append(causes)
            chances.append(shared.expand(len(window.attempts(own)) * self.slots, -1))
        self.log_chances = torch.cat(chances)
        places = self.slots - limit
        by_slot = (limit + 1) / self.slots if self.problem.kept else math.pow(places, -1 / (limit + 1))
        self.common_share = by_slot ** (self.slots / len(self.log_chances))

    def white(self, noise: Tensor) -> State:
        parts = noise.split([shape.numel() for shape in self.shapes])
        return tuple(part.unflatten(0, shape) for part, shape in zip(parts, self.shapes, strict=True))

    def __call__(self, noise: Tensor) -> Tensor:
        links = zip(self.source.by_link(self.white(noise)), self.causes, strict=True)
        powers = [
            window.attempts(own)[:, self.first :, causes].double() * factor for (window, own, factor), causes in links
        ]
        return torch.cat(powers).flatten(0, 1) / self.problem.level - 1

    def log_event(self, log_held: Tensor) -> Tensor:
        if self.limit + 1 == self.slots:
            return log_held.sum(0)
        lost = log_held.unflatten(0, (-1, self.slots)).sum(0).exp()
        chance = (chance_of_total if self.problem.kept else chance_of_run)(lost, self.limit)
        return chance.clamp(min=TINY).log().where(chance > 1e-250, -math.inf)
