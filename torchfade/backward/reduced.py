"""The transform of the count, for a channel of long memory on few nodes.

Lanczos's recurrence is slow there, and off the real axis it throws up stray roots. A slot's map is A + (exp(s) - 1) B
with real symmetric parts. Projected on a real basis it has no root larger than the true ones.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchfade.backward.nodes import Nodes

_SAMPLES, _POWERS = 9, 8  # Points of the line that the basis is made at, and the vectors from each.
_SHIFT = 8.0  # Over the window's length: how far above the largest root the vectors are drawn from.
_KEPT = 1e-8  # The least singular value of the basis, over the largest.


def normalised(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return complex matrices over their largest entries, and the logs of those. Subnormal numbers are very slow."""
    parts = torch.view_as_real(values)
    size = parts.abs().amax((1, 2, 3))
    return torch.view_as_complex(torch.nn.functional.hardshrink(parts / size[:, None, None, None], 1e-120)), size.log()


def powered(matrix: Tensor, vector: Tensor, power: int) -> tuple[Tensor, Tensor]:
    """Return matrices [points, n, n] to a power times vectors [points, n, 1], and the logs of a factor on each."""
    logs = scale = matrix.real.new_zeros(len(matrix))
    while power:
        if power % 2:
            vector, size = normalised(matrix @ vector)
            logs = logs + scale + size
        if power := power // 2:
            matrix, size = normalised(matrix @ matrix)
            scale = 2 * scale + size
    return vector, logs


class ReducedTransform:
    """log E[exp(s count)] from the stationary law."""

    def __init__(self, nodes: Nodes, steps: int) -> None:
        assert nodes.matrix is not None
        masses, faded = nodes.stationary
        values, vectors = torch.linalg.eigh((nodes.matrix * nodes.matrix.T).sqrt() + torch.diag(nodes.leak()))
        roots, self.plain = vectors[nodes.disk] * values.clamp(0, 1).sqrt(), torch.diag(values.clamp(0, 1))
        self.fading = roots.T @ (roots * (faded / masses[nodes.disk]).nan_to_num()[:, None])
        self.steps, self.start = steps, vectors.T @ (masses / masses.sum()).sqrt()

    def at_reals(self, s: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(self.plain + s.expm1()[:, None, None] * self.fading)
        return (self.steps * values.clamp(min=1e-300).log() + (self.start @ vectors).square().log()).logsumexp(1)

    def along(self, real: float, least: float, fineness: float) -> Callable[[Tensor], Tensor]:
        """Return it for `real`, and for that plus i times `least` or more."""
        shift = torch.linalg.eigvalsh(self.plain + math.expm1(real) * self.fading)[-1] * (1 + _SHIFT / self.steps)
        shifted, columns = torch.diag(shift - self.plain.diagonal()), [self.start[:, None]]
        for turn in (0.0, *np.geomspace(least, math.pi, round(_SAMPLES * fineness))):
            factors = torch.linalg.lu_factor(shifted - complex(np.expm1(complex(real, turn))) * self.fading)
            column = columns[0] + 0j
            for _ in range(round(_POWERS * fineness)):
                column = torch.linalg.lu_solve(*factors, column)
                column = column / column.norm()
                columns += [column.real, column.imag]
        basis, sizes, _ = torch.linalg.svd(torch.cat(columns, 1), full_matrices=False)
        basis = basis[:, sizes > _KEPT * sizes[0]]
        start, plain, fading = basis.T @ self.start + 0j, basis.T @ self.plain @ basis, basis.T @ self.fading @ basis

        def transform(s: Tensor) -> Tensor:
            matrices = plain + s.expm1()[:, None, None] * fading
            vectors, logs = powered(matrices, start[:, None].expand(len(s), -1, 1), self.steps)
            return logs + (vectors[..., 0] @ start).log()

        return transform
