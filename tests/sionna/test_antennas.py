"""Models with several antennas: which of them `rare_error_rate` refuses, and their curves on a steady channel."""

import math

import numpy as np
import pytest
import torch
from cheap_receivers import BITS, Bpsk, block_rate
from scipy import stats
from support import assert_agrees

from torchfade import DopplerChannel, FadeWarning, Link

phy = pytest.importorskip("sionna.phy")
from torchfade.sionna import FadingModel, measure_error_curve, rare_error_rate  # noqa: E402

BAND = {"profile": "TDL-C", "delay_spread": "100ns", "bandwidth": "20MHz"}


def fading_of(antennas, senders, k_factor=0, **keys):
    return FadingModel(Link(DopplerChannel(25, k_factor, branches=antennas), transmit_antennas=senders, **keys))


class Behind(Bpsk):
    """BPSK on the gains that `scheme` makes of the matrices [frames, antennas, senders]."""

    def __init__(self, fading, scheme, **keys):
        super().__init__(fading, **keys)
        self.scheme = scheme

    def gains(self, batch_size):
        return self.scheme(self.fading(batch_size, 1, 1000.0)[0].sum(-2)[:, 0, :, 0, :, 0])


def precoder(*weights):
    column = torch.tensor(weights, dtype=torch.complex64)
    return lambda matrix: matrix @ (column / column.norm())


def alamouti(matrix):
    return matrix.flatten(1) / math.sqrt(2)


def first_antenna(matrix):
    return matrix[:, 0]


def three_beams(matrix):
    return torch.fft.fft(matrix[:, :, 0], norm="ortho")[:, :3]


def best_antenna(matrix):
    return matrix.abs().amax(1).to(matrix.dtype)


def first_of_two_layers(matrix):
    """Zero forcing keeps the part of a layer's column that is orthogonal to the other's."""
    own, other = matrix.unbind(2)
    return own - other * (other.conj() * own).sum(1, keepdim=True) / other.abs().square().sum(1, keepdim=True)


class Ofdm:
    """Uncoded BPSK on the subcarriers of Sionna's channel. Its symbols have an SNR of `ebno_db` + `offset_db`."""

    def __init__(self, fading, offset_db=0.0):
        grid = phy.ofdm.ResourceGrid(num_ofdm_symbols=1, fft_size=BITS, subcarrier_spacing=300e3)
        self.channel, self.offset_db = phy.channel.OFDMChannel(fading, grid, return_channel=True), offset_db
        self.source, phy.config.seed = phy.mapping.BinarySource(), 0

    def __call__(self, batch_size, ebno_db):
        bits = self.source([batch_size, 1, 1, 1, BITS])
        received, gains = self.channel((2 * bits - 1) + 0j, 10 ** (-(ebno_db + self.offset_db) / 10))
        return bits.flatten(1), ((gains[:, :, :, 0, 0].conj() * received).sum(2).real > 0).float().flatten(1)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.parametrize(
    ("link", "scheme"),
    [
        ({"antennas": 2, "senders": 2}, precoder(1, 1)),
        ({"antennas": 1, "senders": 2}, precoder(1, 0.3 + 0.8j)),
        ({"antennas": 4, "senders": 4, "transmit_correlation": 0.9}, precoder(1, 1j, -1, -1j)),
        ({"antennas": 2, "senders": 2, "k_factor": 4, **BAND}, precoder(1, -1)),
        ({"antennas": 2, "senders": 2, "k_factor": 100}, precoder(1, -1)),
        ({"antennas": 2, "senders": 2}, first_of_two_layers),
        ({"antennas": 4, "senders": 2}, first_of_two_layers),
        ({"antennas": 2, "senders": 1}, first_antenna),
        ({"antennas": 4, "senders": 1}, lambda matrix: matrix[:, :3, 0]),
        ({"antennas": 8, "senders": 1}, lambda matrix: matrix[:, 1:, 0]),
        ({"antennas": 4, "senders": 4}, lambda matrix: matrix[:, :, :3].flatten(1)),
        ({"antennas": 4, "senders": 1}, three_beams),
    ],
)
def test_a_model_that_can_fail_at_a_strong_summed_power_is_refused(link, scheme, seed):
    fading = fading_of(**link)
    with pytest.raises(ValueError, match="summed power is strong.*sim_ber") as raised:
        rare_error_rate(Behind(fading, scheme), fading, 60, max_frames=1000, seed=seed)
    assert "\n" not in str(raised.value)


def test_uncoded_bits_on_a_wide_band_are_refused():
    fading = fading_of(1, 1, **BAND)
    with pytest.raises(ValueError, match="summed power is strong"):
        rare_error_rate(Ofdm(fading), fading, 70)


def test_a_fixed_precoder_is_served_where_counting_sees_its_failures():
    fading = fading_of(2, 2)
    rates = rare_error_rate(Behind(fading, precoder(1, 1)), fading, 8)
    assert_agrees(rates.probability, rates.std_error, block_rate(8, 2))


@pytest.mark.parametrize(("antennas", "batch_size"), [(1, 250), (2, 50)])
def test_transmit_diversity_is_served(antennas, batch_size):
    fading = fading_of(antennas, 2)
    rates = rare_error_rate(Behind(fading, alamouti), fading, 45, batch_size, rel_error=0.2)
    assert_agrees(rates.probability, rates.std_error, block_rate(45 - 10 * math.log10(2), 2 * antennas))


def steady_rate(snr_db):
    return -np.expm1(BITS * stats.norm.logcdf(np.sqrt(2 * 10 ** (snr_db / 10))))


@pytest.mark.slow
def test_selection_of_an_antenna_is_served():
    fading, snrs = fading_of(4, 1), np.geomspace(1e-6, 100, 4000)
    rates = rare_error_rate(Behind(fading, best_antenna), fading, 30, rel_error=0.2)
    below = -np.expm1(-snrs / 1e3)
    assert_agrees(rates.probability, rates.std_error, np.trapezoid(steady_rate(10 * np.log10(snrs)), below**4))


def measured(model, fading, ebno_dbs, **keys):
    """Return the SNRs of a curve of 4,000 frames a point, which must be that of BPSK on a steady channel."""
    snr_dbs, rates = np.transpose(measure_error_curve(model, fading, ebno_dbs, 4000, max_frames=4000, **keys))
    exact = steady_rate(snr_dbs)
    assert_agrees(rates, np.sqrt(exact * (1 - exact) / 4000), exact)
    return snr_dbs


@pytest.mark.parametrize(
    ("antennas", "senders", "scheme"),
    [
        (2, 2, precoder(1, 1)),
        (2, 2, precoder(1, 1j)),
        (2, 4, precoder(1, 0, 1j, 0)),
        (1, 2, alamouti),
        (2, 2, first_of_two_layers),
    ],
)
def test_the_steady_channel_does_not_fade_with_several_transmit_antennas(antennas, senders, scheme):
    fading = fading_of(antennas, senders)
    assert measured(Behind(fading, scheme), fading, (3, 5, 7.5), snr_offset_db=0).tolist() == [3, 5, 7.5]


@pytest.mark.parametrize(
    ("antennas", "weights"),
    [(1, (1, 1j)), (1, (1, -1j)), (1, (1, -1)), (1, (1, 1 + 0.3j)), (2, (1, 1j, -1j, 1)), (2, (1, 1, -1, 1))],
)
def test_a_curve_that_depends_on_the_transmit_phases_is_refused(antennas, weights):
    fading = fading_of(antennas, len(weights))
    with pytest.raises(ValueError, match="phases of its transmit antennas"):
        measure_error_curve(Behind(fading, precoder(*weights)), fading, (0, 2, 4, 6), snr_offset_db=0)


def test_an_ebno_is_turned_into_the_snr_of_a_symbol():
    fading, offset_db = fading_of(2, 1), -10 * math.log10(phy.utils.ebnodb2no(0.0, 4, 0.75))
    with pytest.warns(FadeWarning, match=r"ebno_db \+4.77 dB"):
        snr_dbs = measured(Ofdm(fading, offset_db), fading, (-1, 1, 3))
    np.testing.assert_allclose(snr_dbs, np.array([-1, 1, 3]) + 10 * math.log10(3), atol=1e-4)
    assert measured(Ofdm(fading, 4), fading, (-1, 1, 4), snr_offset_db=4).tolist() == [3, 5, 8]


def test_the_snr_of_a_symbol_is_kept_without_a_warning():
    fading = fading_of(2, 1)
    assert measured(Ofdm(fading), fading, (3, 5, 8)).tolist() == [3, 5, 8]


def test_the_channels_power_counts_in_the_snr_of_a_symbol():
    fading = FadingModel(DopplerChannel(25, power=0.1))
    with pytest.warns(FadeWarning, match="ebno_db -10.00 dB"):
        measured(Ofdm(fading), fading, (13, 15, 18))


def test_noise_that_cannot_be_measured_gets_a_warning():
    fading = fading_of(2, 1)
    with pytest.warns(FadeWarning, match="Set snr_offset_db=0"):
        assert measured(Bpsk(fading), fading, (3, 5, 8)).tolist() == [3, 5, 8]
    with pytest.raises(ValueError, match="snr_offset_db"):
        measure_error_curve(Bpsk(fading), fading, [3, 5], snr_offset_db=math.nan)
