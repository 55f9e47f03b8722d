import copy
import json
import pickle
import runpy
import warnings

import numpy as np
import pytest
import torch
from cheap_receivers import BITS, Bpsk, block_rate, bpsk_rate
from scipy import stats
from support import ROOT, assert_agrees, assert_mean

from torchfade import DopplerChannel, FadeWarning, Link, link_reliability, load_result

phy = pytest.importorskip("sionna.phy")
from torchfade.sionna import FadingModel, measure_error_curve, rare_error_rate  # noqa: E402

TWO = DopplerChannel(25, branches=2)


@pytest.mark.parametrize(("branches", "shadowing_db", "snr_db"), [(2, 0, 48), (3, 5, 40)])
def test_uncoded_bpsk_meets_its_closed_form(branches, shadowing_db, snr_db):
    fading = FadingModel(Link(DopplerChannel(25, branches=branches), shadowing_db=shadowing_db))
    rates = rare_error_rate(Bpsk(fading), fading, [5, snr_db], rel_error=0.15)
    assert_agrees(
        rates.probability, rates.std_error, [block_rate(each, branches, shadowing_db) for each in (5, snr_db)]
    )
    assert (rates.rel_error <= 0.15).all() and rates.floor[1] < 0.005 and rates.probability[1] < 1e-7
    if not shadowing_db:
        assert_agrees(rates.bit_error_rate[1], rates.bit_std_error[1], bpsk_rate(snr_db, branches))


def test_a_measured_curve_gives_a_link_the_receivers_rate():
    """With a line of sight and correlated antennas, where the two methods share nothing but the channel."""
    keys, channel = {"antenna_correlation": 0.6}, DopplerChannel(25, 4, branches=2)
    fading = FadingModel(Link(channel, **keys))
    effort = {"errors": 1500, "max_frames": 30_000}
    curve = measure_error_curve(Bpsk(fading), fading, np.arange(-1.0, 10.5), 2000, **effort, snr_offset_db=0)
    exact = -np.expm1(BITS * stats.norm.logcdf(np.sqrt(2 * 10 ** (np.array(curve)[:, 0] / 10))))
    assert_agrees(np.array(curve)[:, 1], np.sqrt(exact * (1 - exact) / np.clip(1500 / exact, 2000, 30_000)), exact)
    rates, link = (
        rare_error_rate(Bpsk(fading), fading, 35),
        link_reliability(Link(channel, **keys, error_curve=curve), snr_db=35),
    )
    assert_agrees(rates.probability, rates.std_error, link.unavailability, 1.5 * link.std_error["unavailability"])


def test_a_floor_is_found_and_told():
    fading = FadingModel(TWO)
    with pytest.warns(FadeWarning, match="error floor"):
        rates = rare_error_rate(Bpsk(fading, floor=0.01), fading, 50, rel_error=0.3)
    assert_agrees(rates.probability, rates.std_error, 0.01)


def test_a_stopped_job_is_saved_and_goes_on(tmp_path):
    def interrupt(state):
        raise KeyboardInterrupt

    fading = FadingModel(TWO)
    with warnings.catch_warnings(action="ignore"):
        stopped = rare_error_rate(Bpsk(fading), fading, 40, progress=interrupt)
    assert stopped.partial and load_result(path := stopped.save(tmp_path)).frames == stopped.frames
    rates = rare_error_rate(Bpsk(fading, seed=1), fading, 40, rel_error=0.2, resume=path)
    assert not rates.partial and rates.frames > stopped.frames and len(rates.to_frame()) == 1 and rates.plot().lines
    assert_agrees(rates.probability, rates.std_error, block_rate(40, 2))


def test_a_5g_uplink_meets_its_decoders_rate():
    example = runpy.run_path(str(ROOT / "examples" / "rare_uplink.py"))
    phy.config.seed, fading = 0, FadingModel(example["LINK"])
    rates = rare_error_rate(example["Uplink"](fading), fading, 3, 100, rel_error=0.3)
    assert_agrees(rates.probability, rates.std_error, 4.05e-2, 8e-4)


def test_a_result_without_a_learnt_steering_goes_on(tmp_path):
    """Release 0.3.0 stores no such field."""
    fading = FadingModel(TWO)
    first = rare_error_rate(Bpsk(fading), fading, 40, rel_error=0.3)
    record = json.loads((path := first.save(tmp_path)).read_text())
    path.write_text(json.dumps({name: value for name, value in record.items() if name != "learnt"}))
    rates = rare_error_rate(Bpsk(fading, seed=1), fading, 40, rel_error=0.15, resume=path)
    assert rates.tallies[0].units > first.tallies[0].units
    assert_agrees(rates.probability, rates.std_error, block_rate(40, 2))


def test_a_rate_beyond_reach_gets_one_line():
    fading = FadingModel(DopplerChannel(25, 300))
    with pytest.raises(ValueError, match="below 1e-100"):
        rare_error_rate(Bpsk(fading), fading, 60)


def test_a_time_limit_that_is_too_short_gets_one_line():
    fading = FadingModel(TWO)
    with pytest.raises(ValueError, match="too short for any estimate"):
        rare_error_rate(Bpsk(fading), fading, 40, time_limit=1e-4)


class ThroughTaps(Bpsk):
    """The same receiver behind Sionna's channel in time. A single tap lands on one sample."""

    def __init__(self, fading, **keys):
        super().__init__(fading)
        self.taps = phy.channel.GenerateTimeChannel(fading, 1e6, 4, -2, 2, **keys)

    def gains(self, batch_size):
        return self.taps(batch_size)[:, 0, :, 0, 0, 0, 2]


def test_it_works_under_a_channel_in_time():
    fading = FadingModel(TWO)
    rates = rare_error_rate(ThroughTaps(fading), fading, 45, rel_error=0.2)
    assert_agrees(rates.probability, rates.std_error, block_rate(45, 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda fading: Bpsk(FadingModel(TWO)), "never calls fading"),
        (lambda fading: lambda **keys: [Bpsk(fading)(**keys) for _ in range(2)][0], "twice"),
        (lambda fading: lambda batch_size, ebno_db: Bpsk(fading)(2 * batch_size, ebno_db), "Pass batch_size on"),
        (lambda fading: Bpsk(fading, floor=1), "always fails"),
        (lambda fading: lambda batch_size, ebno_db: Bpsk(fading)(batch_size, 300), "never fails"),
        (lambda fading: ThroughTaps(fading, normalize_channel=True), "takes the fades away"),
        (lambda fading: setattr(fading, "continuous", True) or Bpsk(fading), "continuous=False"),
    ],
)
def test_a_bad_model_gets_one_line(make, message):
    fading = FadingModel(TWO)
    with pytest.raises(ValueError, match=message) as raised:
        rare_error_rate(make(fading), fading, 20)
    assert "\n" not in str(raised.value)


def test_blocks_in_time_join_without_a_jump():
    whole, blocks = (FadingModel(DopplerChannel(300), continuous=True, seed=1) for _ in range(2))
    taps = phy.channel.GenerateTimeChannel(blocks, 1e4, 10, -3, 4)
    joined = torch.cat([taps(2)[..., :10, 3] for _ in range(3)], -1)
    torch.testing.assert_close(joined.flatten(1), whole(2, 30, 1e4)[0].flatten(1), atol=1e-4, rtol=0)


def test_one_continued_path_is_rayleigh_in_the_long_run():
    power = (
        FadingModel(DopplerChannel(100), continuous=True, seed=0)(8, 40_000, 100.0)[0].abs().square().view(8, 40, -1)
    )
    # Each stretch spans 1,000 Doppler periods, so the stretches are all but independent.
    assert_mean(power.mean(2).T, [1.0] * 8)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_goes_on_with_the_same_paths(clone):
    model = FadingModel(TWO, continuous=True)
    model(2, 5, 1000.0)
    assert torch.equal(clone(model)(2, 5, 1000.0)[0], model(2, 5, 1000.0)[0])


def test_transmit_antennas_reach_sionna_and_its_own_tdl_gives_our_value():
    arrays = {"antenna_correlation": 0.9, "transmit_antennas": 2, "transmit_correlation": 0.3}
    link = Link(TWO, "TDL-A", delay_spread=1e-7, **arrays)
    phy.config.seed, matrices = 0, [torch.tensor([[1, each], [each, 1]], dtype=torch.complex64) for each in (0.9, 0.3)]
    theirs = phy.channel.tr38901.TDL(
        "A", 1e-7, 3.5e9, num_rx_ant=2, num_tx_ant=2, rx_corr_mat=matrices[0], tx_corr_mat=matrices[1]
    )
    ours = link_reliability(link, snr_db=4, rel_error=0.02)
    for model in (theirs, FadingModel(link)):
        gains = model(20_000, 1, 1000.0)[0]
        down = (10**0.4 * gains.sum(5).abs().square().flatten(1).sum(1) / 2 < 1).double()
        assert gains.shape[1:5] == (1, 2, 1, 2)
        assert_agrees(ours.unavailability, ours.std_error["unavailability"], down.mean(), down.std() / 20_000**0.5)
