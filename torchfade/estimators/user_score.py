"""A user's function of standard normal noise, checked and read as a score."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchfade.links.user_output import real_tensor
from torchfade.score import Score
from torchfade.simulation.random import Purpose, normal_pairs, path_counters
from torchfade.support.numerics import doubles

_PLAIN_PATHS, _PLAIN_VALUES = (37, 1009), 1e6  # Odd counts, which no other axis of a score is likely to have.
_WILD = 12.0  # Noise that no path of the event has. A move that lands there is only turned down.
_SHAPES = "one number for each path, [paths], or several, [paths, conditions]"


class UserScore(Score):
    """Each condition is divided by its spread under the plain law, so that one soft indicator suits them all."""

    bounded, rounded = False, False  # The second is whether the scores come in less than float64.

    def __init__(
        self, function: Callable[[Tensor], Any], size: int, dtype: torch.dtype | None, device: torch.device
    ) -> None:
        if not callable(function):
            raise ValueError(f"score must be a function of noise [paths, size], not {function!r}.")
        self.function, self.size, self.path_values = function, size, 4.0 * size
        self.log_chances, self.spread = doubles([[0.0]], device), doubles([[[1.0]]], device)
        paths = max(_PLAIN_PATHS[0], min(_PLAIN_PATHS[1], int(_PLAIN_VALUES / size) | 1))
        paths += 2 * (paths == size)
        noise = normal_pairs(0, Purpose.START, 0, size, path_counters(0, paths, device))[0]
        try:
            # Rounding to float32 flattens a tail, so that is left to models whose weights need it.
            scores = self(noise := noise.to(dtype or torch.float64))
        except (RuntimeError, TypeError):
            if dtype:
                raise
            scores = self(noise := noise.float())
        self.dtype = noise.dtype
        if not torch.allclose(
            self(noise[:, :-2].flip(1)).flip(2),
            scores[..., :-2],
            rtol=1e-2,
            atol=1e-2 * scores.nan_to_num(0, 0, 0).std().item(),
        ):
            raise ValueError(
                "score gives another value when it is called again, or beside other paths. It must depend on a path's "
                "own noise alone: take all randomness from that, and put a module in eval mode."
            )
        if (scores == scores[..., :1]).all():
            raise ValueError(
                f"score is {scores.flatten()[0].item():g} for all of {paths:,} paths, so it ignores its noise or is "
                "flat. It must fall towards the event: return a margin, not a yes or no."
            )
        if (scores < 0).all():
            raise ValueError(
                f"The event is all but certain: all of {paths:,} paths have a score below 0. Check its sign."
            )
        finite = scores.where(scores.isfinite(), math.nan)
        spread = (finite - finite.nanmedian(2, keepdim=True).values).abs().nanmean(2, keepdim=True)
        self.spread, self.path_values = spread.where(spread > 0, 1.0), self.path_values + 4 * len(scores)

    def is_flat_at(self, samples: Tensor) -> bool:
        """Say whether rounding has given different samples [samples, size] much the same few scores."""
        distinct = samples.unique(dim=0) if len(samples) else samples
        if not (self.rounded and self.differentiable) or len(distinct) < 10:
            return False
        return len(self(distinct.T).amax((0, 1)).unique()) < len(distinct) / 2

    def __call__(self, noise: Tensor) -> Tensor:
        paths = noise.shape[1]
        with torch.set_grad_enabled(noise.requires_grad):
            # The copy is the user's to change.
            returned = self.function(noise.T.clone(memory_format=torch.contiguous_format))
            scores = real_tensor("score", returned, _SHAPES).to(noise.device)
            if scores.dtype == torch.bool:
                raise ValueError(
                    "score returned True or False. Return a margin that falls towards the event, below 0 in it."
                )
            if scores.ndim not in (1, 2) or len(scores) != paths or not scores.numel():
                raise ValueError(
                    f"score returned the shape {list(scores.shape)} for noise of {[paths, self.size]}. "
                    f"It must return {_SHAPES}."
                )
            self.rounded = scores.dtype in (torch.float32, torch.float16, torch.bfloat16)
            scores = scores.reshape(paths, -1).T.double()[:, None]
            if (unknown := scores.isnan().any(0)[0]).any():
                if (unknown & (noise.abs().amax(0) < _WILD)).any():
                    raise ValueError("score returned NaN. Look for a root or a log of a negative number, or for 0 / 0.")
                scores = scores.nan_to_num(math.inf, math.inf, -math.inf)
            return scores / self.spread
