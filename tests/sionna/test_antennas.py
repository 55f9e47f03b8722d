"""Models with several antennas: which of them `rare_error_rate` serves, and their curves on a steady channel."""

import math
import warnings

import numpy as np
import pytest
import torch
from cheap_receivers import BITS, Bpsk, Lmmse, Symbols, block_rate, lmmse_rate
from scipy import stats
from support import assert_agrees

from torchfade import DopplerChannel, FadeWarning, Link, load_result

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


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("antennas", "senders", "scheme", "snr_db", "branches", "directions"),
    [
        (2, 2, precoder(1, 1), 43, 2, "2 of 2 receive and 1 of 2 transmit"),
        (1, 2, precoder(1, 0.3 + 0.8j), 85, 1, "1 of 1 receive and 1 of 2 transmit"),
        (2, 1, first_antenna, 60, 1, "1 of 2 receive"),
        slow(2, 4, precoder(1, 1j, -1j, 1), 45, 2, "1 of 4 transmit"),
        slow(4, 1, lambda matrix: matrix[:, :3, 0], 30, 3, "3 of 4 receive"),
        slow(4, 1, three_beams, 30, 3, "3 of 4 receive"),
        slow(1, 4, lambda matrix: matrix[:, 0, :3], 30, 3, "3 of 4 transmit"),
        slow(2, 2, lambda matrix: precoder(1, 1j)(matrix).diff() / math.sqrt(2), 60, 1, "1 of 2 receive and 1 of 2"),
        slow(2, 2, first_of_two_layers, 60, 1, "weaker of two layers"),
    ],
)
def test_the_directions_that_a_model_uses_are_learnt(antennas, senders, scheme, snr_db, branches, directions):
    fading = fading_of(antennas, senders)
    rates = rare_error_rate(Behind(fading, scheme), fading, snr_db, rel_error=0.2)
    assert_agrees(rates.probability, rates.std_error, block_rate(snr_db, branches))
    assert directions in rates.notes[1]


@pytest.mark.parametrize(("antennas", "used", "snr_db"), [(2, 2, 83), slow(4, 4, 29), slow(4, 3, 45)])
def test_two_layers_with_lmmse_meet_their_closed_form(antennas, used, snr_db):
    fading = fading_of(antennas, 2)
    rates = rare_error_rate(Lmmse(fading, lambda matrix: matrix[:, :used]), fading, snr_db, rel_error=0.2)
    assert_agrees(rates.probability, rates.std_error, lmmse_rate(snr_db, used))


@pytest.mark.slow
def test_a_precoder_on_correlated_antennas_in_a_shadow_meets_its_closed_form():
    fading = fading_of(2, 2, transmit_correlation=0.6, shadowing_db=4)
    rates = rare_error_rate(Behind(fading, precoder(1, -1)), fading, [20, 50], rel_error=0.2)
    assert_agrees(
        rates.probability, rates.std_error, [block_rate(each + 10 * math.log10(0.4), 2, 4) for each in (20, 50)]
    )


@pytest.mark.parametrize(("weight", "k_factor"), [slow(-1, 100), slow(1, 3)])
def test_a_precoder_in_a_line_of_sight_meets_its_closed_form(weight, k_factor):
    """One precoder has its null on the line of sight, and the other doubles its power."""
    fading, snrs, scatter = fading_of(2, 2, k_factor), np.geomspace(1e-6, 100, 4000), 1e5 / (1 + k_factor)
    rates = rare_error_rate(Behind(fading, precoder(1, weight)), fading, 50, rel_error=0.2)
    below = stats.ncx2.cdf(2 * snrs / scatter, 4, 2 * k_factor * (1 + weight) ** 2)
    assert_agrees(rates.probability, rates.std_error, np.trapezoid(steady_rate(10 * np.log10(snrs)), below))


def test_a_learnt_steering_is_saved_and_goes_on(tmp_path):
    fading = fading_of(1, 2)
    with warnings.catch_warnings(action="ignore"):
        first = rare_error_rate(Behind(fading, precoder(1, 1j)), fading, 40, max_frames=200)
    assert load_result(path := first.save(tmp_path)).learnt == first.learnt
    rates = rare_error_rate(Behind(fading, precoder(1, 1j), seed=1), fading, 40, rel_error=0.2, resume=path)
    assert rates.learnt == first.learnt and 0 < rates.frames - first.frames < 1000
    assert_agrees(rates.probability, rates.std_error, block_rate(40, 1))


@pytest.mark.slow
def test_a_steering_is_learnt_anew_for_a_higher_snr():
    fading = fading_of(1, 2)
    model = Behind(fading, precoder(1, 1j))
    first = rare_error_rate(model, fading, 35, rel_error=0.3)
    rates = rare_error_rate(model, fading, [35, 90], rel_error=0.2, resume=first)
    assert_agrees(rates.probability, rates.std_error, [block_rate(each, 1) for each in (35, 90)])


def test_a_job_that_is_stopped_while_it_learns_gives_no_rate():
    fading, calls = fading_of(2, 2), iter(range(18))

    def scheme(matrix):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return precoder(1, 1)(matrix)

    with warnings.catch_warnings(action="ignore"):
        rates = rare_error_rate(Behind(fading, scheme), fading, 45)
    assert rates.partial and not rates.tallies[0].units


def weaker_of_two_precoders(matrix):
    first, second = precoder(1, 1)(matrix), precoder(1, 1j)(matrix)
    return first.where(first.norm(dim=1, keepdim=True) < second.norm(dim=1, keepdim=True), second)


def nearest_symbols(matrix):
    """Maximum-likelihood detection of two layers of BPSK errs along the shortest difference of symbols."""
    images = matrix @ torch.tensor([[1, 0, 1, 1], [0, 1, 1, -1]], dtype=matrix.dtype)
    return images.norm(dim=1).amin(1, keepdim=True).to(matrix.dtype)


def behind_random_precoders(fading):
    random = torch.Generator().manual_seed(0)

    def scheme(matrix):
        weights = torch.randn(len(matrix), 1, matrix.shape[2], dtype=matrix.dtype, generator=random)
        return (matrix * weights).sum(2) / weights.norm(dim=2)

    return Behind(fading, scheme)


def with_a_precoder_for_each_snr(fading):
    low, high = Behind(fading, precoder(1, -1)), Behind(fading, precoder(1, 1))
    return lambda batch_size, ebno_db: (low if ebno_db < 30 else high)(batch_size, ebno_db)


@pytest.mark.parametrize(
    ("antennas", "senders", "make", "reason"),
    [
        (2, 2, lambda fading: Behind(fading, weaker_of_two_precoders), ""),
        (2, 2, lambda fading: Behind(fading, nearest_symbols), ""),
        (1, 2, behind_random_precoders, "random precoder"),
        (2, 2, with_a_precoder_for_each_snr, "disagrees with counting"),
        (2, 4, lambda fading: Lmmse(fading, lambda matrix: matrix[..., :2] + matrix[..., 2:]), "two transmit antennas"),
        (4, 2, lambda fading: Lmmse(fading, lambda matrix: torch.fft.fft(matrix, dim=1)[:, :3] / 2), "two layers"),
    ],
)
def test_a_model_that_no_steering_fits_is_refused(antennas, senders, make, reason):
    fading = fading_of(antennas, senders)
    with pytest.raises(ValueError, match=f"summed power is strong.*{reason}.*sim_ber") as raised:
        rare_error_rate(make(fading), fading, 60, max_frames=1000)
    assert "\n" not in str(raised.value)


def test_failures_in_fades_far_shorter_than_a_frame_are_refused():
    fading = fading_of(1, 1)
    with pytest.raises(ValueError, match="shorter than its frame"):
        rare_error_rate(Symbols(fading), fading, 60)


def test_uncoded_bits_on_a_wide_band_are_refused():
    fading = fading_of(1, 1, **BAND)
    with pytest.raises(ValueError, match="summed power is strong"):
        rare_error_rate(Ofdm(fading), fading, 70)


def test_a_fixed_precoder_is_served_where_counting_sees_its_failures():
    fading = fading_of(2, 2)
    rates = rare_error_rate(Behind(fading, precoder(1, 1)), fading, 8)
    assert_agrees(rates.probability, rates.std_error, block_rate(8, 2))


@pytest.mark.parametrize(("antennas", "batch_size"), [(1, 50), slow(2, 50)])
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


def test_stored_sums_of_the_summed_power_are_checked_before_they_are_returned(monkeypatch):
    fading = fading_of(1, 2)
    model = Behind(fading, precoder(1, 1j))
    with monkeypatch.context() as unchecked, warnings.catch_warnings(action="ignore"):
        unchecked.setattr("torchfade.sionna.rare.checked_steering", lambda steering, *_: steering)
        old = rare_error_rate(model, fading, 60, max_frames=1500)
    rates = rare_error_rate(model, fading, 60, rel_error=0.3, max_frames=1500, resume=old)
    assert rates.learnt and not old.learnt
    assert_agrees(rates.probability, rates.std_error, block_rate(60, 1))
