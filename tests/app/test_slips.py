"""What must not pass in silence, or be said wrongly: defaults, repeated keys, shadowing, bars and precision."""

import sys
import types

import pytest
import torch

import torchfade as tf
from torchfade.support import torch_settings

pytestmark = pytest.mark.usefixtures("blank_figures")
LINK = tf.Link(tf.DopplerChannel(25), spectral_efficiency=2)
QUESTIONS = {
    "reliability": lambda **level: tf.link_reliability(LINK, **level),
    "ccdf": lambda **level: tf.fade_ccdf(LINK, 0.004, 4, [0.001], paths=2000, **level),
    "statistics": lambda **level: tf.fade_statistics(LINK, **level),
    "lengths": lambda **level: tf.fade_lengths(LINK, 1e-3, [1e-3], paths=2000, **level),
    "failures": lambda **level: tf.sample_failures(LINK, paths=5, **level),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_a_default_snr_is_called_one(name, tmp_path):
    answer = QUESTIONS[name]()
    assert "the default: a mean SNR of 14.77 dB, a margin of 10 dB. Set snr_db" in repr(answer)
    assert tf.load_result(answer.save(tmp_path)).notes == answer.notes
    assert "default" not in repr(QUESTIONS[name](threshold_db=-10))


@pytest.mark.parametrize("task", ["reliability", "ccdf", "failures", "simulate"])
def test_the_command_calls_a_default_snr_one(cli, task):
    keys = (f"task={task}", "channel=doppler", "link.spectral_efficiency=2", "steps=3", "slot=1ms", "paths=500")
    out = cli(*keys).out
    assert out.count("the default: a mean SNR of 14.77 dB") == 1 and ("mtbf=10yr" in out) == (task == "reliability")


def test_a_target_is_no_default():
    assert "default" not in repr(tf.link_reliability(tf.rayleigh(), unavailability=1e-3))
    assert "default: a margin of 10 dB" in repr(tf.link_reliability(tf.rayleigh()))


@pytest.mark.parametrize(
    ("key", "text", "cause"),
    [
        ("links_file", "links:\n- channel: rice\nlinks:\n- channel: rayleigh\n", "'links' twice, in lines 1 and 3"),
        ("links_file", "- channel: rice\n  channel: rayleigh\n", "'channel' twice, in lines 1 and 2"),
        ("links_file", "- {channel: {kind: rice, k_factor: 1, 'k_factor': 2}}", "'k_factor' twice, in line 1"),
        ("links_file", "- {channel: rice, mcs: 3, link: {mcs: 4}}", "sets mcs twice"),
        ("links_file", "- {channel: {kind: rice, branches: 2}, antennas: 4}", "sets branches twice"),
        ("links_file", "{links: [{channel: rice, offset_db: 1}], offsets_db: [2]}", "sets offset_db twice"),
        ("--config-name", "link: {mcs: 3}\nsnr_db: 3\nlink: {packet_bits: 256}\n", "'link' twice, in lines 1 and 3"),
        ("--config-name", "link: {mcs: 3}\nlink.mcs: 4\n", "sets link.mcs twice"),
        ("channel_file", "{format: 2, channel: {kind: rayleigh, power: 1, power: 2}}", "'power' twice"),
    ],
)
def test_a_repeated_key_is_refused_in_every_file(cli, tmp_path, key, text, cause):
    (tmp_path / "own.yaml").write_text(text)
    run = cli(f"{key}=own.yaml", status=1)
    assert cause in run.err and len(run.err.splitlines()) == 1


def test_a_long_file_is_not_cut_to_its_first_links(cli, tmp_path):
    (tmp_path / "own.yaml").write_text(f"- channel: rice\n#{'-' * 100_000}\n- channel: rayleigh\n")
    assert "is over 100,000 bytes" in cli("links_file=own.yaml", status=1).err


def test_a_merged_key_may_be_set_again(cli, tmp_path):
    (tmp_path / "own.yaml").write_text("- &first {channel: rayleigh, offset_db: 0}\n- {<<: *first, offset_db: -3}\n")
    links = cli("task=simulate", "links_file=own.yaml", "paths=1", "steps=2").result["settings"]["links"]
    assert [each["offset_db"] for each in links] == [0, -3]


@pytest.mark.parametrize("task", ["simulate", "failures"])
def test_a_path_with_shadowing_is_one_place(cli, task):
    out = cli(f"task={task}", "channel=doppler", "link.shadowing_db=4", "snr_db=20", "paths=1").out
    assert "With 4 dB of shadowing each path is one place" in out and "average" not in out


@pytest.mark.parametrize("delay", [0.4e-3, 1e-3, 2.5e-3])
def test_the_times_of_failures_rise_and_lead_to_their_gains(delay):
    link = tf.Link(tf.DopplerChannel(30), transmit_antennas=2, transmit_scheme="beamforming", feedback_delay=delay)
    found = tf.sample_failures(link, snr_db=20, paths=20, around=3)
    assert (found.times.diff() > 1e-5).all() and len(found.times) == found.gains.shape[-1] == (
        8 if delay == 1e-3 else 14
    )

    def at(times):
        return found.gains[:, 0, :, 0, (found.times[:, None] - times).abs().argmin(0)]

    now, measured = at(found.slot_times), at(found.slot_times - delay)
    power = (now * measured.conj()).sum(1).abs().square() / measured.abs().square().sum(1)
    assert torch.allclose(10 * power.log10() + 20, found.margin_db, atol=0.01)


def test_a_pipe_gets_no_bar(cli, monkeypatch):
    monkeypatch.setattr("torchfade.support.tracking.DELAY", 0)
    # A script may import the kernel without running in one.
    monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    assert not cli("steps=10", "durations=[0.02]", "paths=1000").err


@pytest.mark.parametrize("before", ["highest", "high", "medium"])
def test_products_are_exact_under_a_torch_with_one_setting_for_them(monkeypatch, before):
    settings = [before]
    older = types.SimpleNamespace(
        backends=types.SimpleNamespace(),
        get_float32_matmul_precision=lambda: settings[-1],
        set_float32_matmul_precision=settings.append,
        is_autocast_enabled=torch.is_autocast_enabled,
    )
    monkeypatch.setattr(torch_settings, "torch", older)
    with torch_settings.full_precision():
        with torch_settings.full_precision():
            assert settings[-1] == "highest"
        assert settings[-1] == "highest"
    assert settings[-1] == before
