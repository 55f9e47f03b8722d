import time

import pytest
import torch
from mock_gpu import OnGpu, mock_gpu
from support import LINKS, assert_agrees, assert_close, link_of, run_case

import torchfade as tf
from torchfade.simulation import compiler
from torchfade.simulation import walker as blocks
from torchfade.support.devices import free_bytes

FLOOR = [[0, 0.5], [3, 0.01], [6, 0.01]]
SMALL = {"window": 0.01, "steps": 10}


def ccdf(make, **options):
    return lambda device: tf.fade_ccdf(make(), paths=2000, device=device, **SMALL, **options).probability


def wideband():
    shared = {"antenna_correlation": 0.5, "shadowing_db": 3, "combining": "selection"}
    return tf.Link(tf.DopplerChannel(branches=2), "EPA", bandwidth=5e6, spectral_efficiency=6, **shared)


def modem_and_beam():
    beam = {"transmit_antennas": 2, "transmit_scheme": "beamforming", "feedback_delay": 1e-3, "interferers_db": [3]}
    repeats = {"transmissions": 2, "transmission_interval": 5e-4, "harq": "incremental"}
    return tf.Link(tf.DopplerChannel(branches=2), mcs=3, packet_bits=64, combining="mmse", **beam, **repeats)


def reliability(channel, device, **question):
    answer = tf.link_reliability(channel, 1e-3, 2e-3, paths=1000, device=device, **question)
    return torch.tensor(answer.failure_rate, dtype=torch.float64, device=device)


CALLS = {
    "mc": ccdf(tf.hoyt, method="mc", dynamics="projected"),
    "is": ccdf(lambda: tf.rice(branches=2), method="is", durations=[0.002]),
    "is, control alone": ccdf(lambda: tf.rice(start=1), method="is", dynamics="affine", resample=False),
    "is, beckmann": ccdf(lambda: tf.OUChannel((50, 70), 0.3, 7), method="is", dynamics="projected", durations=[0.002]),
    "kbe": ccdf(lambda: tf.rice(start=1), method="kbe", threshold_db=-3, durations=[0.001]),
    "radial": ccdf(lambda: tf.rayleigh(start=1, branches=3), method="quadrature"),
    "planar": ccdf(lambda: tf.OUChannel(50, 0.3, 7, start=1), method="quadrature", statistic="longest"),
    "splitting": ccdf(tf.DopplerChannel, method="splitting", durations=[0.008]),
    "tilt": ccdf(lambda: tf.DopplerChannel(50, 2), method="tilt", statistic="longest", durations=[0.002]),
    "tilt in stages": lambda device: (
        tf.fade_ccdf(
            tf.DopplerChannel(500), 0.04, 40, [0.015], statistic="longest", paths=2000, device=device
        ).probability
    ),
    "link": ccdf(wideband, method="splitting", durations=[0.002]),
    "wideband link": lambda device: reliability(wideband(), device, threshold_db=-25),
    "modem and beam": lambda device: reliability(modem_and_beam(), device, snr_db=5),
    "nulling": lambda device: reliability(
        tf.Link(tf.DopplerChannel(branches=2), interferers_db=[20], combining="mmse"), device, snr_db=30
    ),
    "floor": lambda device: reliability(tf.Link(tf.DopplerChannel(), error_curve=FLOOR), device, snr_db=40),
    "failures": lambda device: tf.sample_failures(wideband(), snr_db=20, paths=5, device=device).signal_db,
    "nakagami": lambda device: (
        tf.fade_ccdf(tf.nakagami(0.7), 0.01, 10, [0.003], method="is", paths=2000, device=device).probability
    ),
    "shadowing by quadrature": lambda device: reliability(
        tf.Link(tf.lognormal(4, 0.05), packet_bits=64), device, snr_db=9
    ),
    "run by quadrature": lambda device: reliability(tf.rice(branches=2), device, mtbf=1e6),
    "doppler mc": ccdf(tf.DopplerChannel, method="mc"),
    "curve": ccdf(tf.DopplerChannel, method="splitting", durations=[0.001, 0.002, 0.004]),
    "long longest": lambda device: (
        tf.fade_ccdf(tf.rayleigh(), 9, 9000, [0.03], statistic="longest", device=device).probability
    ),
    "long total": lambda device: tf.fade_ccdf(tf.rayleigh(), 9, 9000, [1.2], device=device).probability,
    "simulate": lambda device: tf.simulate(tf.rice(), dynamics="projected", device=device, **SMALL),
    "long gain": lambda device: tf.simulate_gain(tf.DopplerChannel(), 2, 2000, 2, device=device),
    "margin": lambda device: tf.fade_margin(tf.rayleigh(), device=device, **SMALL).probability,
    "lengths": lambda device: (
        tf.fade_lengths(tf.DopplerChannel(), 0.001, [0.002], paths=2000, device=device).probability
    ),
    "value": lambda device: tf.value_function(tf.hoyt(), device=device, **SMALL).value,
}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
pytestmark = pytest.mark.filterwarnings("ignore::torchfade.support.checks.FadeWarning")


@pytest.mark.parametrize("name", CALLS)
def test_no_tensor_is_made_without_the_runs_device_and_a_callers_settings_change_nothing(name):
    expected, before = CALLS[name]("cpu"), torch.get_default_dtype()
    try:
        torch.set_default_dtype(torch.float64)
        with torch.device("meta"), torch.autocast("cpu"):
            result = CALLS[name]("cpu")
            assert torch.is_autocast_enabled("cpu")
    finally:
        torch.set_default_dtype(before)
    assert torch.equal(result, expected)


@pytest.mark.parametrize("name", CALLS)
def test_every_method_runs_where_mixing_devices_is_an_error(name):
    with mock_gpu():
        result = CALLS[name]("cuda")
        assert isinstance(result, OnGpu)
    torch.testing.assert_close(result.as_subclass(torch.Tensor), CALLS[name]("cpu"), rtol=0.02, atol=0)


def test_the_mock_refuses_what_a_gpu_would():
    with mock_gpu(), pytest.raises(RuntimeError, match="mixes devices"):
        torch.ones(2, device="cuda") + torch.ones(2)


@pytest.mark.parametrize(
    ("channel", "method", "statistic"),
    [
        (tf.rice(), "quadrature", "total"),
        (tf.rice(), "quadrature", "longest"),
        (tf.rice(), "is", "total"),
        (tf.rice(), "is", "longest"),
        (tf.rice(), "mc", "total"),
        (tf.DopplerChannel(), "mc", "total"),
        (tf.DopplerChannel(), "tilt", "longest"),
    ],
)
def test_reads_back_to_the_host_do_not_grow_with_the_slots(channel, method, statistic):
    def reads(steps):
        with mock_gpu() as mode:
            tf.fade_ccdf(
                channel,
                slot=1e-3,
                steps=steps,
                durations=[0.002],
                statistic=statistic,
                method=method,
                paths=1000,
                device="cuda",
            )
        return mode.reads

    assert 0 < reads(150) <= reads(50) + 5


def test_a_compiled_block_on_a_gpu_fits_the_job():
    with mock_gpu():
        sizes = [blocks.block_paths(torch.device("cuda"), 1, True, True, paths) for paths in (100_000, 10**9)]
    assert sizes == [2**17, 2**18]


def test_out_of_memory_halves_the_block_and_goes_on(monkeypatch):
    def run():
        return tf.fade_ccdf(tf.rayleigh(), durations=[0.002], method="mc", paths=300_000, **SMALL).probability

    expected, counts = run(), blocks.Walker.counts

    def cramped(walker, first, size):
        if size > 70_000:
            raise torch.OutOfMemoryError
        return counts(walker, first, size)

    monkeypatch.setattr(blocks.Walker, "counts", cramped)
    assert torch.equal(run(), expected)


def test_a_missing_triton_falls_back_to_eager(monkeypatch):
    from torch._inductor.exc import TritonMissing

    def missing(*_):
        raise TritonMissing(None)

    monkeypatch.setattr(compiler, "_compiled", missing)
    compiled, eager = (
        tf.fade_ccdf(tf.rayleigh(), durations=[0.002], method="mc", compile=each, **SMALL) for each in (True, False)
    )
    assert "runs eagerly" in compiled.notes[0]
    assert_close(compiled.probability, eager.probability, 0)


def test_a_gpu_that_cannot_start_gets_one_line_with_the_cause(monkeypatch):
    def too_old():
        raise RuntimeError("The NVIDIA driver on your system is too old\n(found version 9000).")

    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    with pytest.raises(ValueError, match="built without CUDA"):
        tf.simulate(tf.rayleigh(), device="cuda")
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "init", too_old)
    with pytest.raises(ValueError, match=r"CUDA does not start \(The NVIDIA driver.*too old \(found"):
        tf.simulate(tf.rayleigh(), device="cuda")


@needs_gpu
@pytest.mark.parametrize("name", CALLS)
def test_every_method_runs_on_cuda(name):
    result = CALLS[name]("cuda")
    assert result.is_cuda and result.isfinite().all()


def case(name, **options):
    def run(device):
        result, expected, doubt = run_case(name, slice(-1, None), device=device, **options)
        return result.probability.cpu(), result.std_error.cpu(), expected, doubt

    return run


def link(name):
    def run(device):
        answer = tf.link_reliability(
            link_of(name), 1e-3, 2e-3, threshold_db=LINKS[name]["threshold_db"], paths=500_000, device=device
        )
        true = LINKS[name]["failure_rate"]
        return answer.failure_rate, answer.std_error["failure_rate"], true, true * LINKS[name]["failure_rate_rel_error"]

    return run


REFERENCES = {
    "quadrature": case("rice_deep", method="quadrature"),
    "kbe": case("paper_rayleigh_continuous_time", method="kbe"),
    "is": case("rice_deep", method="is", paths=10**6, compile=False),
    "is, compiled": case("rice_deep", method="is", paths=10**6, compile=True),
    "mc": case("clarke_longest", method="mc", paths=10**7),
    "splitting": case("clarke_total", method="splitting"),
    "tilt": link("robot_2_antennas"),
    "tilt over a band": link("tdl_c_common"),
}


@needs_gpu
@pytest.mark.parametrize("name", REFERENCES)
def test_cuda_meets_the_reference_and_repeats(name, capsys):
    seconds, found = {}, {}
    for device in ("cuda", "cpu", "cuda:0"):
        started = time.perf_counter()
        found[device] = REFERENCES[name](device)
        seconds[device] = time.perf_counter() - started
    assert_agrees(*found["cuda"])
    assert found["cuda"][0] == found["cuda:0"][0]
    with capsys.disabled():
        warm = seconds["cuda:0"]
        print(f"\n{name}: {warm:.2f} s on the GPU, {seconds['cpu'] / warm:.1f} times the CPU's speed")


@pytest.mark.parametrize("device", ["cuda:999", "tpu", "meta", 3.5])
def test_a_device_that_is_not_there_is_refused(device):
    with pytest.raises(ValueError, match="^device"):
        tf.simulate(tf.rayleigh(), device=device)


def test_memory_is_read_from_the_current_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 3)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda index: (2 ** (20 + index), 0))
    assert [free_bytes(torch.device(name)) for name in ("cuda", "cuda:5")] == [2**23, 2**25]
