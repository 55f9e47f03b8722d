"""Sums that release 0.3.0 drew under its short-packet rule are not pooled with those of the corrected one."""

import json

import pytest

from torchfade.released.jobs import why_packets_void

pytestmark = pytest.mark.usefixtures("blank_figures")

JOB = ("task=reliability", "channel=doppler", "slot=1ms", "snr_db=20", "link.packet_bits=64", "threads=1")
COPIES = {"transmissions": 2, "harq": "incremental"}
STREAMS = {"transmit_antennas": 2, "transmit_scheme": "multiplexing"}


def rewrite(path, **changes):
    path.write_text(json.dumps({**json.loads(path.read_text()), **changes}))


@pytest.mark.parametrize(
    ("link", "branches", "void"),
    [
        ({"packet_bits": 64, "mcs": 0}, 1, True),
        ({"packet_bits": 64, "modulation": "qpsk"}, 1, True),
        ({"packet_bits": 64, **COPIES}, 1, True),
        ({"packet_bits": 64, **STREAMS}, 2, True),
        ({"packet_bits": 64, **STREAMS}, 1, False),
        ({"packet_bits": 64, "transmissions": 2, "harq": "chase"}, 2, False),
        ({"packet_bits": None, "mcs": 3, **COPIES}, 2, False),
    ],
)
def test_which_links_were_corrected(link, branches, void):
    alone = {"channel": {"branches": branches}, "link": link}
    duplicated = {"channel": {}, "link": {}, "links": [{"channel": {}, "link": {}}, alone]}
    assert bool(why_packets_void(alone)) == bool(why_packets_void(duplicated)) == void


@pytest.mark.parametrize(
    ("keys", "stored", "void"), [(["link.mcs=9"], 3, True), (["link.mcs=9"], 4, False), ([], 3, False)]
)
def test_a_checkpoint_goes_on_unless_its_link_was_corrected(cli, keys, stored, void):
    job = (*JOB, *keys, "paths=1000000000", "time_limit=0.5")
    path = cli(*job).folder / "checkpoint.json"
    assert json.loads(path.read_text())["format"] == 4
    rewrite(path, format=stored)
    before, again = path.read_text(), cli(*job)
    aside = path.with_name("checkpoint.void.json")
    assert aside.exists() == ("dispersion of Gaussian symbols" in again.err) == void
    assert aside.read_text() == before if void else again.result["paths"] > json.loads(before)["tallies"][0]["paths"]


@pytest.mark.parametrize(
    ("keys", "release", "void"),
    [(["link.mcs=9"], "0.3.0", True), (["link.mcs=9"], "0.4.0", False), ([], "0.3.0", False)],
)
def test_shards_merge_unless_their_link_was_corrected(cli, keys, release, void):
    for shard in range(2):
        run = cli(*JOB, *keys, "paths=8000", "shards=2", f"shard={shard}", folder=f"shards/{shard}")
        rewrite(run.folder / "result.json", versions={"torchfade": release if shard else "0.4.0"})
    merged = cli("task=merge", "shards_dir=shards", status=int(void))
    assert "Run that shard again" in merged.err if void else merged.result["paths"] >= 8000
