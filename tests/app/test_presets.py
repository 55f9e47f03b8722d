"""Every preset, run small, against numbers from elsewhere."""

import csv

import numpy as np
import pytest
from support import REFERENCE, assert_agrees, assert_close

from torchfade import OUChannel, fade_ccdf
from torchfade.app.keys.presets import expand_presets, preset_names


def curve(table, name):
    chosen = np.array(table["curve"]) == name
    assert chosen.any()
    return {key: np.array(values, dtype=float)[chosen] for key, values in table.items() if key != "curve"}


def reference(name, durations):
    known = dict(zip(REFERENCE[name]["durations"], REFERENCE[name]["probability"], strict=True))
    return np.array([known[duration] for duration in durations])


def meets(found, name, durations):
    rows = [found["duration"].tolist().index(duration) for duration in durations]
    assert_agrees(found["probability"][rows], found["std_error"][rows], reference(name, durations))


def histogram(table):
    true = curve(table, "I/Q")
    assert_agrees(true["density"][:15], true["std_error"][:15], true["exact"][:15])
    assert abs(curve(table, "projected")["density"] - true["exact"]).sum() < 0.08 * true["exact"].sum()


def ccdf_rayleigh(table):
    meets(curve(table, "iq"), "paper_rayleigh", [0, 1, 2])
    meets(curve(table, "projected"), "paper_rayleigh_projected_euler", [0, 1, 2])


def ccdf_rice(table):
    meets(curve(table, "iq"), "paper_rice", [0, 1, 2])
    assert curve(table, "affine")["probability"][50] < curve(table, "projected")["probability"][50] < 0.0517


def ccdf_hoyt(table):
    true = curve(table, "iq")
    exact = fade_ccdf(OUChannel((0.1, 0.5), 0, 1, 0), 4, 200, [0.5], threshold=0.5).probability
    assert_agrees(true["probability"][25], true["std_error"][25], exact)


def ccdf_parameters(table):
    meets(curve(table, "B=1"), "paper_rayleigh", [0, 1, 2])
    halved = curve(table, "sigma=0.5")
    exact = fade_ccdf(OUChannel(1, 0, 0.5, 1), 4, 100, [2], threshold=0.5).probability
    assert_agrees(halved["probability"][50], halved["std_error"][50], exact)
    assert curve(table, "gamma=1")["probability"][25] > curve(table, "gamma=0.25")["probability"][25]


def rice_paths(table):
    ends = np.array([table[f"path_{index}"][-1] for index in range(50)])
    assert len(table) == 51 and table["time"][-1] == 4 and table["path_0"][0] == 0
    assert_agrees(ends.mean(), ends.std() / 50**0.5, 2 * (1 - np.exp(-4)) ** 2 + 1 - np.exp(-8))


def rice_drift(table):
    late = curve(table, "t=4")
    assert late["exact"][0] == 2 and late["affine"][0] > 3
    assert abs(np.diff(late["affine"], 2)).max() < 1e-9 < -np.diff(late["exact"], 2).max()


def mc_error(table):
    assert_close(table["rel_error"][25], 1.96 * (0.7553 / 0.2447 / 20_000) ** 0.5, 0.04)
    assert table["rel_error"][-2] is None


def tail(table):
    meets(curve(table, "IS, with resampling"), "paper_rayleigh_projected_euler", [2, 3, 3.83])
    meets(curve(table, "IS, control alone"), "paper_rayleigh_projected_euler", [2, 3])


def paths_needed(table):
    plain, steered = (curve(table, name)["paths_needed"] for name in ("Monte Carlo", "IS, with resampling"))
    assert_close(plain[-1], (1.96 / 0.05) ** 2 / 3.123288e-10, 0.15)
    assert steered[-1] < 1e5


def table1(table):
    # Deeper down, the control alone has no error bar to go by at this size.
    assert_agrees(
        table["is"][:4], table["is_std_error"][:4], reference("paper_rayleigh_projected_euler", table["duration"][:4])
    )
    assert_agrees(table["true"], table["true_std_error"], reference("paper_rayleigh", table["duration"]))
    assert table["paper_is"][-1] == 7.5e-11


def moments(table):
    for name in ("mean", "variance", "autocovariance"):
        found = curve(table, f"iq {name}")
        assert_agrees(found["value"][10::10], found["std_error"][10::10], found["exact"][10::10])
    assert_close(curve(table, "iq mean")["exact"][-1], 1 + np.exp(-4), 1e-12)


def value_function(table):
    cut = curve(table, "fixed time")
    at = (cut["remaining"] == 2) & (abs(cut["power"] - 2) == abs(cut["power"] - 2).min())
    assert_close(cut["value"][at], reference("paper_rayleigh", [2]), 0.05)
    assert cut["control"][at] < 0


def projection_gap(table):
    assert abs(curve(table, "Rayleigh")["ratio"] - 1).max() < 0.01
    exact, affine = (curve(table, f"Rice, {drift} drift, K = 4")["ratio"][-1] for drift in ("exact", "affine"))
    assert affine < exact < 0.1 and curve(table, "Hoyt, q = 0.4")["ratio"][-1] < 0.1


def ou_vs_doppler(table):
    meets(curve(table, "Doppler total"), "clarke_total", [0.01, 0.03])
    assert curve(table, "OU longest")["probability"][-1] < 1e-3 * curve(table, "Doppler longest")["probability"][-1]


def factory_robot(table):
    margins = dict(zip(zip(table["varied"], table["value"], strict=True), table["margin_db"], strict=True))
    # At 25 Hz in a band too narrow to matter, it is the reference's flat channel.
    assert abs(margins["branches", 1] - 58.21) < 0.1 and abs(margins["branches", 2] - 33.59) < 0.1
    assert margins["bandwidth", 1e6] < margins["branches", 2] < margins["survival_time", 0]


def urllc(table):
    snr = dict(zip(zip(table["varied"], table["value"], strict=True), table["mean_snr_db"], strict=True))
    assert snr["mcs", 0] < snr["speed", 0.1] - 8 and snr["speed", 100] < snr["speed", 0.1] - 5
    assert snr["transmissions", 1] - snr["transmissions", 4] > 6
    # Two copies on a channel that all but stands are twice the SNR.
    assert abs(snr["transmissions", 1] - snr["speed", 0.1] - 3.01) < 0.25


def satellite_rain(table):
    month, year = (np.array(table["probability"][first : first + 2]) for first in (0, 2))
    # A year averages more storms, so it keeps nearer to the mean, whether that breaks the promise or keeps it.
    assert year[0] > month[0] > 0.3 > month[1] > year[1] > 1e-4


highway = factory_robot
NARROW = [
    *("channel.speed=1", "channel.carrier_frequency=7.4948e9", "slot=0.001", "survival_time=0.002"),
    *(
        "link.bandwidth=0",
        "link.antenna_correlation=0",
        "study.branches=[1,2]",
        "study.bandwidth=[1e6]",
        "study.survival_time=[0]",
    ),
]
FEW_MODEMS = ["link.bandwidth=0", "study.mcs=[0]", "study.transmissions=[1,4]", "study.speed=[0.1,100]"]
SMALL = {
    "rice_paths": [],
    "satellite_rain": ["study.margins_db=[6,12]", "slot=300"],
    "urllc": FEW_MODEMS,
    "factory_robot": NARROW,
    "highway": NARROW,
}


@pytest.mark.parametrize("name", preset_names())
def test_preset(cli, name):
    short = name.removeprefix("paper/")
    run = cli(f"experiment={name}", *SMALL.get(short, ["paths=20000"]))
    (picture,) = run.folder.glob("*.png")
    assert picture.with_suffix(".pdf").exists() and len(list(run.folder.glob("*tfevents*"))) == 1
    with picture.with_suffix(".csv").open() as file:
        assert next(csv.reader(file)) == list(run.result["table"])
    globals()["histogram" if short.startswith("histogram") else short](run.result["table"])


def test_any_parameter_of_a_preset_can_be_changed(cli):
    changes = ("threshold_db=-3", "channel.rate=2", "paths=1000", "steps=10", "study.dynamics=[iq]")
    result = cli("experiment=paper/ccdf_rayleigh", *changes).result
    assert result["settings"]["threshold"] is None and result["settings"]["channel"]["rate"] == 2
    assert result["table"]["curve"] == ["iq"] * 10


def test_a_glob_reaches_the_papers_presets():
    names = expand_presets("experiment=glob(paper/*)").removeprefix("experiment=").split(",")
    assert names == [name for name in preset_names() if name.startswith("paper/")] and len(names) == 15


@pytest.mark.parametrize("other", ["channel=rice", "link.profile=EPA"])
def test_the_comparison_with_ou_needs_a_plain_doppler_channel(cli, other):
    assert "channel must be doppler here" in cli("experiment=ou_vs_doppler", other, status=1).err
