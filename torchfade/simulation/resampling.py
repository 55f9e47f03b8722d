"""Resampling within independent groups of paths."""

import torch
from torch import Tensor

from torchfade.simulation.kernel import Steered
from torchfade.support import elementary

_EFFECTIVE_SHARE = 0.9


def systematic(weights: Tensor, uniform: Tensor) -> Tensor:
    """Return ancestors [groups, size] in proportion to weights [groups, size], from one uniform [groups] each."""
    size = weights.shape[1]
    cumulative = weights.cumsum(1, dtype=torch.float64)
    cumulative *= size / cumulative[:, -1:]
    # Marking where each ancestor's offspring end takes linear time, unlike a search.
    ends = cumulative.add_(uniform.double().clamp(1e-9, 1 - 1e-9)[:, None]).long()
    marks = ends.new_zeros(len(ends), size + 1).scatter_add_(1, ends, ends.new_ones(()).expand_as(ends))
    return marks[:, :size].cumsum(1)


def survey(score: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From scores [groups, size], return weights of at most 1, which groups are uneven, and their mean scores."""
    peak = score.amax(1, keepdim=True)
    weights = elementary.exp((score - peak).clamp_(min=-40))
    mean = weights.mean(1, keepdim=True)
    return weights, mean * mean < _EFFECTIVE_SHARE * (weights * weights).mean(1, keepdim=True), peak + mean.log()


def resample_chosen(paths: Steered, weights: Tensor, uneven: Tensor, mean_score: Tensor, uniform: Tensor) -> None:
    """Resample the uneven groups in place."""
    groups = uneven[:, 0].nonzero()[:, 0]
    if len(groups):
        _replace(paths, groups, systematic(weights.index_select(0, groups), uniform[groups]))
        paths.score.view_as(weights).index_copy_(0, groups, mean_score[groups].expand(-1, weights.shape[1]))


def resample_masked(paths: Steered, weights: Tensor, uneven: Tensor, mean_score: Tensor, uniform: Tensor) -> None:
    """Do the same on every group under a mask: picking groups out would make a GPU wait on the host."""
    groups, size = weights.shape
    unchanged = torch.arange(size, device=weights.device)
    ancestors = torch.where(uneven, systematic(weights, uniform), unchanged)
    _replace(paths, torch.arange(groups, device=weights.device), ancestors)
    grouped = paths.score.view(-1, size)
    grouped.copy_(torch.where(uneven, mean_score, grouped))


def _replace(paths: Steered, groups: Tensor, ancestors: Tensor) -> None:
    size = ancestors.shape[1]
    sources = (ancestors + size * groups[:, None]).flatten()
    branches = [branch for component in paths.state for branch in component]
    for values in (*branches, paths.counter, paths.log_value, paths.slope, paths.bend, paths.chance):
        if values is not None:
            values.view(-1, size).index_copy_(0, groups, values.index_select(0, sources).view(-1, size))
