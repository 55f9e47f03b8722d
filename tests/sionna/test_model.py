import math
import subprocess
import sys

import pytest
import torch
from scipy import special
from support import assert_agrees, assert_close, assert_mean

from torchfade import DopplerChannel, Link, link_reliability, rayleigh, rice

phy = pytest.importorskip("sionna.phy")
from torchfade.sionna import FadingModel, FlatFadingModel  # noqa: E402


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


TDL_D = Link(DopplerChannel(50, branches=2), "TDL-D", delay_spread=1e-7, antenna_correlation=0.5)


@pytest.mark.parametrize("continuous", [False, True])
def test_taps_delays_and_pairs_are_as_sionna_lays_them_out(continuous):
    gain, delays = FadingModel(TDL_D, transmitters=2, receivers=3, continuous=continuous, seed=0)(500, 2, 1000.0)
    theirs = phy.channel.tr38901.TDL("D", 1e-7, 3.5e9)
    assert gain.shape == (500, 3, 2, 2, 1, 13, 2) and delays.shape == (500, 3, 2, 13)
    assert_close(delays[5, 2, 1], theirs.delays, 1e-6)
    assert_mean(gain[:, 2, 1, 1, 0, :, 0].abs().square().double(), theirs.mean_powers.real)
    first = gain[..., 0, 0, 0]
    # The line of sight has a random phase, so nothing is left in the mean or shared between pairs.
    for product in (
        first[:, 0, 0, 0],
        first[:, 0, 0, 0] * first[:, 0, 0, 1].conj(),
        first[:, 0, 0, 0] * first[:, 1, 0, 0].conj(),
    ):
        assert_mean(torch.view_as_real(product), [0.0, 0.0])
    second = gain[:, 0, :, 0, 0, 1, 0]
    assert_mean((second[:, 0] * second[:, 1].conj()).real, 0.5 * theirs.mean_powers.real[1])


@pytest.mark.parametrize("continuous", [False, True])
def test_setting_sionnas_seed_replays_a_model(continuous):
    model, calls = FadingModel(rice(), continuous=continuous), []
    for _ in range(2):
        phy.config.seed = 3
        calls += [model(4, 3, 1000.0)[0] for _ in range(2)]
    assert torch.equal(calls[0], calls[2]) and torch.equal(calls[1], calls[3]) and not torch.equal(calls[0], calls[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    "channel",
    [
        DopplerChannel(50, 1, los_doppler=20),
        DopplerChannel(5, spectrum="gaussian"),
        DopplerChannel(40, spectrum="flat"),
        DopplerChannel(autocorrelation=lambda lag: (20 * lag).cos() * (-5 * lag).exp()),
        rice(1, correlation_time=0.1),
    ],
)
def test_the_autocorrelation_holds_across_calls(channel):
    model = FadingModel(channel, continuous=True, seed=0, precision="double")
    gain = torch.cat([model(3000, steps, 1000.0)[0].view(3000, -1) for steps in (3, 1, 14, 280)], 1)
    lags = torch.tensor([0, 1, 2, 10, 40, 290])
    sight, scatter = channel.mean_gain(lags.double() / 1000), 2 * channel.law().variance[0]
    expected = scatter * channel.correlation(lags.double() / 1000)[:, 0] + sight[0, 0] * sight[:, 0]
    assert_mean((gain[:, 2 + lags] * gain[:, 2:3].conj()).real, expected)
    with pytest.raises(ValueError, match="reset"):
        model(5, 3, 1000.0)


def test_the_covariance_is_factored_once(monkeypatch):
    model = FadingModel(TDL_D)
    model(2, 14, 14_000.0)
    monkeypatch.delattr(torch.linalg, "eigh")
    assert model(3, 14, 14_000.0)[0].isfinite().all()


@pytest.mark.parametrize(("name", "decibels"), [("C", -4.0), ("D", -3.0)])
def test_sionnas_own_tdl_through_the_same_receiver_gives_our_value(name, decibels):
    phy.config.seed = 0
    speed = 100 * 299_792_458 / 3.5e9
    theirs = phy.channel.tr38901.TDL(name, 1e-7, 3.5e9, min_speed=speed, max_speed=speed)
    frequencies = 2e7 * ((torch.arange(16) + 0.5) / 16 - 0.5)
    powers = phy.channel.cir_to_ofdm_channel(frequencies, *theirs(20_000, 3, 1000.0)).abs().square().view(20_000, 3, 16)
    down = ((1 + 3 * powers / 10 ** (decibels / 10)).log2().mean(2) < 2).all(1).double()
    link = Link(
        DopplerChannel(100), f"TDL-{name}", delay_spread=1e-7, bandwidth=2e7, subbands=16, spectral_efficiency=2
    )
    ours = link_reliability(link, 1e-3, 2e-3, threshold_db=decibels, rel_error=0.02)
    assert down.sum() > 200
    assert_agrees(ours.unavailability, ours.std_error["unavailability"], down.mean(), down.std() / 20_000**0.5)


def test_the_library_imports_neither_sionna_nor_the_application():
    code = "import sys; from torchfade import *; print(*{name.split('.')[0] for name in sys.modules})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "torch" in loaded and not {"sionna", "hydra", "matplotlib", "tensorboard", "pandas"} & set(loaded)
