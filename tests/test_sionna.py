import math
import subprocess
import sys

import pytest
import torch
from scipy import special
from support import assert_mean

from torchfade import DopplerChannel, rayleigh

phy = pytest.importorskip("sionna.phy")
from torchfade.sionna import FlatFadingModel  # noqa: E402


@pytest.mark.parametrize("channel", [rayleigh(), DopplerChannel(300), DopplerChannel(300, branches=2)])
def test_bit_error_rate_of_a_sionna_link_matches_the_closed_form(channel):
    phy.config.seed = 0
    grid = phy.ofdm.ResourceGrid(num_ofdm_symbols=8, fft_size=8, subcarrier_spacing=15e3)
    link = phy.channel.OFDMChannel(FlatFadingModel(channel), grid, return_channel=True)
    bits = phy.mapping.BinarySource()([20_000, 1, 1, 2 * grid.num_data_symbols])
    sent = phy.ofdm.ResourceGridMapper(grid)(phy.mapping.Mapper("qam", 2)(bits))
    received, gain = link(sent, 0.1)
    combined = (received * gain[:, :, :, 0, 0].conj()).sum(2).reshape(len(bits), 1, 1, -1)
    decided = phy.mapping.Demapper("app", "qam", 2, hard_out=True)(combined, torch.tensor(1.0))
    # QPSK at 5 per bit, over L Rayleigh branches.
    single, branches = (1 - math.sqrt(5 / 6)) / 2, channel.branches
    expected = single**branches * sum(math.comb(branches - 1 + k, k) * (1 - single) ** k for k in range(branches))
    assert_mean((decided != bits).double().mean((1, 2, 3)), expected)


def test_the_model_follows_sionnas_interface_and_draws_new_paths():
    model = FlatFadingModel(DopplerChannel(50, branches=3), seed=0, precision="double")
    (first, delays), (second, _) = model(20_000, 6, 1000.0), model(20_000, 6, 1000.0)
    assert isinstance(model, phy.channel.ChannelModel)
    assert first.shape == (20_000, 1, 3, 1, 1, 1, 6) and first.dtype == torch.complex128
    assert delays.shape == (20_000, 1, 1, 1) and not delays.any()
    assert_mean((first[..., 0] * first[..., 5].conj()).real, special.j0(2 * math.pi * 50 * 0.005))
    assert_mean((first * second.conj()).real[..., 0], 0.0)


def test_the_library_imports_neither_sionna_nor_the_application():
    code = "import sys; from torchfade import *; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in loaded and not {"sionna", "hydra", "matplotlib", "tensorboard", "pandas"} & set(loaded)
