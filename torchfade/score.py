"""The score: all that a general method knows of a rare event."""

import abc
import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchfade.links.user_output import NotDifferentiable


class Score(abc.ABC):
    """A function of standard normal noise, with one number for each condition of an event. Below 0 it holds.

    A condition may hold by one of several causes. It draws its cause on its own, and has a score under each.

    Attributes:
        size: the numbers of noise in one path.
        log_chances: of the causes, float64 [conditions or 1, causes].
        path_values: about the numbers that one path takes on the way to its score.
        bounded: whether the scores have a lower bound that the event lies near, as a power does.
        common_share: the share of the conditions that must hold by chance for the event to be common.
        coarser: an offer of a quicker score of the same noise that is about the same. It may have one of its own.
        scaling: an offer that makes moves quicker. It is a mask of the noise and a point, both [size, 1], such that
            1 + the score is in proportion to the squared distance from that point within the mask.
    """

    size: int
    log_chances: Tensor
    path_values: float
    dtype = torch.float64
    bounded, common_share = True, 1.0
    coarser: "Score | None" = None
    scaling: tuple[Tensor, Tensor] | None = None

    @abc.abstractmethod
    def __call__(self, noise: Tensor) -> Tensor:
        """From noise [size, paths], return the scores [conditions, causes, paths]."""

    def log_event(self, log_held: Tensor) -> Tensor:
        """From the log chances [conditions, paths] that each holds, return that of the event. Here all must hold."""
        return log_held.sum(0)

    def coarsened(self, times: int) -> "Score":
        return self.coarser.coarsened(times - 1) if times and self.coarser else self

    @property
    def device(self) -> torch.device:
        return self.log_chances.device

    def gradient(self, noise: Tensor, of_scores: Callable[[Tensor], Tensor]) -> Tensor:
        """Return the gradient [size, paths] of a function [paths] of the scores."""
        with torch.inference_mode(False), torch.enable_grad():
            leaf = noise.clone().requires_grad_()
            return torch.autograd.grad(of_scores(self(leaf)).sum(), leaf)[0].nan_to_num(0.0, 0.0, 0.0)

    @functools.cached_property
    def differentiable(self) -> bool:
        """Whether autograd leads from the scores back to the noise."""
        noise = torch.arange(8 * self.size, dtype=torch.float64, device=self.device).square().sin().view(-1, 8)
        try:
            return bool(self.gradient(noise.to(self.dtype), lambda scores: scores).any())
        except (RuntimeError, NotDifferentiable):
            return False
