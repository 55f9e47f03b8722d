"""The gradients that guided SMC follows, against those of PyTorch's own decompositions."""

import pytest
import torch
from support import assert_close

from torchfade.channels.gains import Gains
from torchfade.links.receivers import MinimumError, beamed


def gains(seed, *shape):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, dtype=torch.complex128, generator=generator, requires_grad=True)


def assert_same_gradients(own, exact, leaves, rel):
    assert_close(own.detach(), exact.detach(), 1e-6)
    for first, second in zip(*(torch.autograd.grad(each.sum(), leaves) for each in (own, exact)), strict=True):
        assert (first - second).norm() <= rel * second.norm()


@pytest.mark.parametrize(("antennas", "senders"), [(1, 3), (2, 2), (2, 4), (4, 3), (4, 4)])
def test_a_stale_beam(antennas, senders):
    matrix = gains(0, antennas, senders, 1, 10)
    sent, measured = matrix[:, :, 0].permute(2, 0, 1).chunk(2)
    exact = (sent @ torch.linalg.svd(measured, full_matrices=False).Vh[:, :1].mH).abs().square().sum((1, 2))
    own = beamed(Gains.of_matrix(matrix, None), (1, 5), 1, stale=True).powers()[0]
    assert_same_gradients(own, exact, [matrix], 0.02)


@pytest.mark.parametrize(("antennas", "interferers"), [(1, 2), (2, 1), (4, 3)])
def test_mmse(antennas, interferers):
    signal, others = gains(1, antennas, 1, 1, 5), gains(2, antennas, interferers, 1, 5)
    wanted, unwanted = (each[:, :, 0].permute(2, 0, 1) for each in (signal, others))
    exact = (wanted.mH @ torch.linalg.solve(torch.eye(antennas) + unwanted @ unwanted.mH, wanted)).real.flatten()
    own = MinimumError().combine(*(Gains.of_matrix(each, None) for each in (signal, others)))[0]
    assert_same_gradients(own, exact, [signal, others], 1e-9)
