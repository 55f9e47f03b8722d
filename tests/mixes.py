"""Random mixes of features, each asked of the package and counted by the plain simulator."""

import math
import re
import warnings
from dataclasses import dataclass

import numpy as np
import plain
from scipy import special

from torchfade import DopplerChannel, Duplicated, Link, fade_ccdf, link_reliability, lognormal, nakagami, rain, rice

SLOT = 1e-3
SPECTRA = {
    "clarke": special.j0,
    "flat": lambda phase: np.sinc(phase / np.pi),
    "gaussian": lambda phase: np.exp(-(phase**2) / 4),
}
MODEM = ("spectral_efficiency", "modulation", "packet_bits", "error_curve")
CURVE = [[0, 0.95], [1, 0.6], [2, 0.15], [3, 0.012], [4, 3e-4], [5, 2e-6]]


def draw_channel(random):
    """Return the plain simulator's channel, and the package's."""
    doppler, motion = (
        float(np.exp(random.uniform(np.log(5), np.log(600)))),
        random.choice(["ou", *SPECTRA, "function", "table"]),
    )
    shared = {"branches": int(random.choice([1, 1, 2, 3])), "k_factor": float(random.choice([0, 0, 0.5, 3, 10]))}
    if motion == "ou":
        return {**shared, "correlation": lambda lag: np.exp(-doppler * lag)}, rice(
            **shared, correlation_time=1 / doppler
        )
    shared["los_doppler"] = doppler * random.uniform(-1, 1) * (random.random() < 0.5)
    if motion in SPECTRA:
        true = {**shared, "max_doppler": doppler, "correlation": lambda lag: SPECTRA[motion](2 * np.pi * doppler * lag)}
        return true, DopplerChannel(doppler, spectrum=str(motion), **shared)
    slow, smooth = random.choice([0, 0.3, 0.6]), random.random() < 0.5

    def correlation(lag):
        lag = np.asarray(lag)
        return slow * np.exp(-lag / 50) + (1 - slow) * np.exp(-((3 * doppler * lag) ** (1 + smooth)))

    step = min(0.02 / doppler, SLOT * random.choice([0.5, 1, 3]))
    table = {"autocorrelation": correlation(step * np.arange(int(1.1 / step))), "lag_step": step}
    return {**shared, "correlation": correlation}, DopplerChannel(
        **shared, **(table if motion == "table" else {"autocorrelation": correlation})
    )


def draw_axis(random):
    """The same for a channel with no phase."""
    shared = {"correlation_time": float(np.exp(random.uniform(np.log(2e-3), np.log(0.1)))), "branches": 1}
    kind, deviation = random.integers(3), random.uniform(1, 8)
    if kind == 0:
        return {**shared, "level": lambda normal: deviation * normal}, lognormal(deviation, **shared)
    if kind == 1:
        # The site whose attenuation is exp(1 + X), less what it is when the rain begins.
        site = np.exp(1 - special.ndtri([0.01, 0.1])), [1, 10], 0.7
        level = lambda normal: np.minimum(np.exp(1 - special.ndtri(0.7)) - np.exp(1 + normal), 0)  # noqa: E731
        return {**shared, "level": level}, rain(*site, **shared)
    shared |= {"m": float(random.choice([0.5, random.uniform(0.5, 6)])), "branches": int(random.choice([1, 1, 3]))}
    return shared, nakagami(**shared)


def draw_link(random, channel, packets=True, senders=True):
    def sometimes(share, **keys):
        link.update(keys if random.random() < share else {})

    def pick(*options):
        return options[random.integers(len(options))]

    link, antennas = {"spectral_efficiency": pick(0.3, 1, 1.5, 4)}, channel["branches"]
    own_sight = [{"profile": "TDLD30"}] * (not channel["k_factor"] and "max_doppler" in channel)
    echo = {"delays": [0, 4e-7], "powers_db": [0, pick(-3, -20)]}
    band = pick(echo, echo, {"profile": "EPA"}, {"profile": "TDLA30"}, *own_sight)
    sometimes(0.45, **band, bandwidth=pick(1e6, 4e6), subbands=pick(7, 9))
    turned = 0.8 ** abs(np.subtract.outer(range(antennas), range(antennas))) * np.exp(
        1j * np.subtract.outer(range(antennas), range(antennas))
    )
    sometimes(0.4, antenna_correlation=pick(0.3, 0.9, turned))
    sometimes(0.35, combining=pick("selection", "mmse"))
    sometimes(0.3, shadowing_db=pick(2, 6))
    sometimes(0.3 * packets, modulation="64qam" if link["spectral_efficiency"] > 2 else pick("qpsk", "16qam"))
    sometimes(
        0.4 * packets,
        **pick(
            {"packet_bits": pick(32, 256)}, {"error_curve": CURVE}, {"error_curve": [*CURVE[:3], [5, 0.05], [9, 0.05]]}
        ),
    )
    harq = pick("chase", "incremental", "none")
    sometimes(0.3 * packets, transmissions=pick(2, 3), transmission_interval=SLOT * pick(0.125, 0.3), harq=harq)
    schemes = [{}, {"transmit_scheme": "beamforming", "feedback_delay": SLOT * pick(0, 0.5, 2)}]
    schemes += [{"transmit_scheme": "multiplexing"}] * (
        "modulation" not in link and link.get("combining") != "selection"
    )
    sometimes(0.3 * senders, transmit_antennas=pick(2, 2, 3), transmit_correlation=pick(0, 0.5), **pick(*schemes))
    sometimes(0.3 * senders, interferers_db=pick([3], [15], [10, 0]))
    return link


@dataclass(frozen=True)
class Trial:
    """`misses` are in combined standard errors. `doubt` is a warning or a refusal, if there was one."""

    misses: tuple[float, ...]
    doubt: str
    line: str


def trial(number, values=1.5e6):
    """`values` is about how many gains the plain simulator draws."""
    random = np.random.default_rng(number)
    question, long = str(random.choice(["total", "longest", "reliability"])), random.random() < 0.25
    survived = int(random.choice([0, 1, 2, 4, 12]))
    slots = (
        survived + 2
        if question == "reliability"
        else 900
        if long and question == "longest"
        else survived + int(random.integers(2, 25))
    )
    drawn = [draw_channel(random) for _ in range(1 + (random.random() < 0.1 and slots < 900))]
    links = [draw_link(random, true, senders=slots < 900) if random.random() < 0.85 else {} for true, _ in drawn]
    links = [
        {key: value for key, value in link.items() if slots < 900 or key not in ("transmissions", "harq")}
        for link in links
    ]
    if number % 7 == 6:
        drawn[0], links[0] = draw_axis(random), {key: each for key, each in links[0].items() if key in MODEM}
    sizes = [
        true["branches"]
        * link.get("subbands", 1)
        * link.get("transmissions", 1)
        * (link.get("transmit_antennas", 1) + len(link.get("interferers_db", [])))
        for (true, _), link in zip(drawn, links, strict=True)
    ]
    paths, offsets = int(np.clip(values / (slots * sum(sizes)), 600, 60_000)), [0, -3][: len(drawn)]

    def counted(paths):
        each = [
            plain.simulate(random, true, link, SLOT, slots, paths) for (true, _), link in zip(drawn, links, strict=True)
        ]

        def events(snr_db):
            lost = np.all([one(snr_db + offset) for one, offset in zip(each, offsets, strict=True)], 0)
            down = lost[:, 1:].all(1)
            return [down, down & ~lost[:, 0]] if question == "reliability" else [plain.count(lost, question) > survived]

        return events

    # The SNR is set on paths of its own, so that the event is common enough to count.
    pilot, share, low, high = counted(max(100, paths // 15)), random.choice([0.04, 0.15, 0.5]), -20.0, 50.0
    for _ in range(9):
        low, high = ((low + high) / 2, high) if pilot((low + high) / 2)[0].mean() > share else (low, (low + high) / 2)
    expected = [each.mean() for each in counted(paths)(low)]
    line = f"{number} {question} {survived}/{slots} at {low:.1f} dB {links}"
    try:
        with warnings.catch_warnings(action="ignore"):
            made = [
                Link(channel, **link) if link or len(links) > 1 else channel
                for (_, channel), link in zip(drawn, links, strict=True)
            ]
            channel = made[0] if len(made) == 1 else Duplicated(made, offsets_db=offsets)
            methods = (
                ["auto", "auto"]
                + ["splitting", "mc", "smc"] * (slots < 900)
                + ["tilt"] * (question != "total" and len(made) == 1 and not channel.axis)
            )
            methods += ["is"] * (question != "reliability" and slots < 900 and bool(channel.markov_form()))
            asked = {
                "snr_db": low,
                "method": str(random.choice(methods)),
                "seed": number,
                "rel_error": 0.08,
                "compile": False,
            }
            line += f" {channel!r} {asked['method']}"
            if question == "reliability":
                answer = link_reliability(channel, SLOT, survived * SLOT, **asked)
                found = [
                    (answer.unavailability, answer.std_error["unavailability"]),
                    (SLOT * answer.failure_rate, SLOT * answer.std_error["failure_rate"]),
                ]
            else:
                answer = fade_ccdf(
                    channel, steps=slots, slot=SLOT, durations=[survived * SLOT], statistic=question, **asked
                )
                found = [(answer.probability.item(), answer.std_error.item())]
    except ValueError as error:
        return Trial((), str(error), line)
    # The binomial error under the package's value, which a few counts do not shrink.
    misses = [
        (value - true) / math.sqrt(error**2 + (max(value, true) * (1 - min(value, true)) + 1 / paths) / paths)
        for (value, error), true in zip(found, expected, strict=True)
    ]
    # That a curve is continued, or that an input is unlikely, is no doubt about the arithmetic.
    doubts = [
        each for each in answer.warnings if not re.search("error_curve|above the mean|law of rain|does not fit", each)
    ]
    return Trial(tuple(misses), " ".join(doubts), f"{line} {answer.method} {found} {expected}")
