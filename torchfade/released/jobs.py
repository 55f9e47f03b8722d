"""Stopped jobs and shards of releases up to 0.3.0, made fit to go on. Nothing here imports torch."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

Sums = Sequence[Mapping[str, Any]]


def is_earlier(result: Mapping[str, Any]) -> bool:
    return result.get("versions", {}).get("torchfade") in ("0.1.0", "0.2.0")


def why_shard_void(result: Mapping[str, Any]) -> str | None:
    """Return why a shard's sums are of a quantity that has since been corrected, or None if they hold."""
    if is_earlier(result):
        return why_void(result["settings"], result["tallies"])
    return why_packets_void(result["settings"]) if result.get("versions", {}).get("torchfade") == "0.3.0" else None


def why_packets_void(settings: Mapping[str, Any]) -> str | None:
    """Return why sums of release 0.3.0 are of a loss rule that has since been corrected, or None if they hold."""
    for each in settings.get("links") or [settings]:
        link = each.get("link", {})
        if link.get("packet_bits") is None:
            continue
        if link.get("modulation") is not None or link.get("mcs") is not None:
            return "they gave short QAM packets the dispersion of Gaussian symbols"
        antennas = min(link.get("transmit_antennas", 1), each["channel"].get("branches", 1))
        streams = link.get("transmit_scheme") == "multiplexing" and antennas > 1
        if streams or (link.get("harq") == "incremental" and link.get("transmissions", 1) > 1):
            return "they did not take a short packet's copies or streams as one longer code"
    return None


def why_void(settings: Mapping[str, Any], tallies: Sums) -> str | None:
    """Return why sums of releases up to 0.2.0 are of a quantity that has since been corrected, or None if they hold."""
    if settings["channel"].get("autocorrelation") is not None:
        return "they took the autocorrelation as straight between its lags"
    # Only the tilt's long windows keep four sums for a limit.
    kept = Counter(str(each["limits"]) for each in tallies if each.get("method") == "tilt")
    if settings.get("link", {}).get("shadowing_db") and 4 in kept.values():
        return "they let the shadowing change within the window"
    return None


def placed(tallies: Sums, own: Sums, result: Mapping[str, Any] | None) -> Sums:
    """Return a margin's sums with the threshold that they stand for, which its `result` of the sums `own` tells.

    A reliability's figures had been moved to its margin, so the sums are scaled to match.
    """
    if not result or not own or not own[0]["units"] or result.get("margin_db") is None:
        return tallies
    if "margin_std_error" in result:
        curve = result["curve"]
        rows = zip(curve["margin_db"], curve["probability"], curve["lower"], curve["upper"], strict=True)
        margin = min((row for row in rows if row[1]), key=lambda row: (row[3] - row[2]) / row[1])[0]
        return [{**each, "level": 10 ** (-margin / 10)} for each in tallies]
    if not result["std_error"]["margin_db"] or result["paths"] != own[0]["paths"] or len(own) != 3:
        return tallies
    down, onset = result["unavailability"], result["failure_rate"] * result["slot"]
    figures = zip(tallies, own, (down, onset, (down + onset) / 2), strict=True)
    return [
        {
            **each,
            "scale": each["scale"] * figure * its["units"] / (its["sums"][0] * its["scale"]),
            "level": 10 ** (-result["margin_db"] / 10),
        }
        for each, its, figure in figures
    ]
