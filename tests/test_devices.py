import pytest
import torch
from support import assert_agrees, run_case

import torchfade as tf

SMALL = {"window": 0.01, "steps": 10}


def ccdf(make, **options):
    return lambda device: tf.fade_ccdf(make(), paths=2000, device=device, **SMALL, **options).probability


def wideband():
    shared = {"antenna_correlation": 0.5, "shadowing_db": 3, "combining": "selection"}
    return tf.Link(tf.DopplerChannel(branches=2), "EPA", bandwidth=5e6, spectral_efficiency=6, **shared)


def reliability(channel, device, **question):
    answer = tf.link_reliability(channel, 1e-3, 2e-3, paths=1000, device=device, **question)
    return torch.tensor(answer.failure_rate, dtype=torch.float64, device=device)


CALLS = {
    "mc": ccdf(tf.hoyt, method="mc", dynamics="projected"),
    "is": ccdf(lambda: tf.rice(branches=2), method="is", durations=[0.002]),
    "is, control alone": ccdf(lambda: tf.rice(start=1), method="is", dynamics="affine", resample=False),
    "is, beckmann": ccdf(lambda: tf.OUChannel((50, 70), 0.3, 7), method="is", dynamics="projected", durations=[0.002]),
    "kbe": ccdf(lambda: tf.rice(start=1), method="kbe"),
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
    "tempered link": lambda device: reliability(wideband(), device, threshold_db=-40),
    "run by quadrature": lambda device: reliability(tf.rice(branches=2), device, mtbf=1e6),
    "doppler mc": ccdf(tf.DopplerChannel, method="mc"),
    "simulate": lambda device: tf.simulate(tf.rice(), dynamics="projected", device=device, **SMALL),
    "long gain": lambda device: tf.simulate_gain(tf.DopplerChannel(), 2, 2000, 2, device=device),
    "margin": lambda device: tf.fade_margin(tf.rayleigh(), device=device, **SMALL).probability,
    "lengths": lambda device: (
        tf.fade_lengths(tf.DopplerChannel(), 0.001, [0.002], paths=2000, device=device).probability
    ),
    "value": lambda device: tf.value_function(tf.hoyt(), device=device, **SMALL).value,
}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
pytestmark = pytest.mark.filterwarnings("ignore::torchfade.checks.FadeWarning")


@pytest.mark.parametrize("name", CALLS)
def test_no_tensor_is_made_without_the_runs_device(name):
    with torch.device("meta"):
        result = CALLS[name]("cpu")
    assert torch.equal(result, CALLS[name]("cpu"))


@needs_gpu
@pytest.mark.parametrize("name", CALLS)
def test_every_method_runs_on_cuda(name):
    result = CALLS[name]("cuda")
    assert result.is_cuda and result.isfinite().all()


@needs_gpu
@pytest.mark.parametrize(("method", "compile"), [("is", False), ("is", True), ("quadrature", False)])
def test_cuda_meets_the_reference(method, compile):
    result, expected, doubt = run_case("rice_deep", slice(-1, None), method=method, compile=compile, device="cuda")
    assert_agrees(result.probability.cpu(), result.std_error.cpu(), expected, doubt)


@pytest.mark.parametrize("device", ["cuda:999", "tpu", "meta", 3.5])
def test_a_device_that_is_not_there_is_refused(device):
    with pytest.raises(ValueError, match="^device"):
        tf.simulate(tf.rayleigh(), device=device)
