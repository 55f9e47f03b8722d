"""Random mixes of features at probabilities from 1e-6 to 1e-15, held to laws that are exact there."""

import math
import re
import time
import warnings
from dataclasses import dataclass, field

import mixes
import numpy as np
import plain
from mixes import CURVE, MODEM, SLOT
from scipy import stats

from torchfade import DopplerChannel, Duplicated, Link, link_reliability

FLOOR = [[-2, 0.9], [0, 0.5], [2, 1e-2], [4, 1e-3], [10, 1e-3]]
STEPS = [[-1, 0.9], [0, 0.5], [2, 1e-2], [3, 1e-3], [18, 8e-4], [20, 1e-6]]
FLARE = [[0, 0.9], [1, 0.2], [2, 1e-3], [4, 2e-4], [8, 1e-5]]
SAMPLERS = {"quadrature", "product", "tilt", "fitted tilt", "stages", "guided", "guided windows", "splitting"}
_LAYOUTS = {
    "by scores": "tilt",
    "fitted": "fitted tilt",
    "in stages": "stages",
    "^guided": "guided",
    ", guided": "guided windows",
    "in runs": "splitting",
}
# Slots and copies that lie 25 µs apart are independent to all digits.
WHITE = {"max_doppler": 1e5, "spectrum": "gaussian"}


def pick(random, *options):
    return options[random.integers(len(options))]


def draw_link(random, channel):
    """Return the keys of a link with the default subbands, and often with a floor, a step or an MCS."""
    keys = mixes.draw_link(random, channel)
    keys.pop("subbands", None)
    if "error_curve" in keys:
        keys["error_curve"] = pick(random, CURVE, FLOOR, FLOOR, STEPS, FLARE)
    if "modulation" in keys and random.random() < 0.3:
        del keys["modulation"], keys["spectral_efficiency"]
        keys["mcs"] = pick(random, 3, 16, 28)
    return keys


def without(keys, *names):
    return {name: each for name, each in keys.items() if name not in names}


@dataclass
class Trial:
    """`misses` are by how many standard errors a law is broken. `doubt` holds any warnings, or a refusal."""

    number: int
    line: str = ""
    time_limit: float | None = None
    misses: list = field(default_factory=list)
    doubt: str = ""
    samplers: set = field(default_factory=set)
    seconds: float = 0.0

    def _noted(self, answer):
        # That a curve is continued, or that a slot is too short for its packet, is no doubt about the arithmetic.
        self.doubt += " ".join(
            each for each in answer.warnings if not re.search("error_curve|the mean|does not fit", each)
        )
        self.doubt += "Out of time." * answer.partial
        layouts = " | ".join(each.layout for each in answer.tallies[:1])
        reached = {name for pattern, name in _LAYOUTS.items() if re.search(pattern, layouts)}
        self.samplers |= {answer.method} if answer.method in ("quadrature", "product") else reached
        return answer

    def snr_for(self, link, survived, target):
        """Return about the SNR of this unavailability, or of one ten times the link's floor."""
        target = max(target, 10 * link.loss_floor ** (survived + 1))
        asked = {"unavailability": target, "rel_error": 0.7, "seed": self.number}
        return self._noted(
            link_reliability(link, SLOT, survived * SLOT, time_limit=self.time_limit, **asked)
        ).mean_snr_db

    def log_down(self, link, survived, snr_db, method="auto"):
        """Return the log of the unavailability, and its standard error."""
        asked = {"snr_db": snr_db, "rel_error": 0.3, "seed": 1000 * self.number + len(self.line), "compile": False}
        answer = self._noted(
            link_reliability(link, SLOT, survived * SLOT, method=method, time_limit=self.time_limit, **asked)
        )
        down, error = answer.unavailability, answer.std_error["unavailability"]
        self.line += f" {down:.3g} ± {error / down:.0%} at {snr_db:.1f} dB;"
        floor = (survived + 1) * math.log(max(link.loss_floor, 1e-300))
        self.at_most((floor, 0.0), found := (math.log(down), error / down))
        return found

    def at_most(self, low, high):
        self.misses.append(max(0.0, (low[0] - high[0]) / math.hypot(low[1], high[1], 1e-4)))

    def equal(self, first, second):
        self.at_most(first, second), self.at_most(second, first)


def any_link(trial, random, **keys):
    true, channel = mixes.draw_channel(random)
    while keys and true["branches"] == 1:
        true, channel = mixes.draw_channel(random)
    keys = {**draw_link(random, true), **keys}
    trial.line += f" {channel!r} {keys}"
    return Link(channel, **keys)


def white_link(trial, random, *left_out):
    shared = {"branches": pick(random, 1, 2, 3), "k_factor": pick(random, 0, 0, 3)}
    keys = without(draw_link(random, {**shared, **WHITE}), "shadowing_db", *left_out)
    # A beam must not be measured on the gains of another packet.
    keys |= {"feedback_delay": 0.45 * SLOT} if keys.get("feedback_delay") else {}
    trial.line += f" {shared} {keys}"
    return Link(DopplerChannel(**WHITE, **shared), **keys)


def independent_slots(trial, random, target):
    """A run of n has the nth power of one slot's probability."""
    link, slots = white_link(trial, random), pick(random, 2, 3, 6, 13)
    snr_db = trial.snr_for(link, 0, target ** (1 / slots))
    trial.equal(slots * np.array(trial.log_down(link, 0, snr_db)), trial.log_down(link, slots - 1, snr_db))


def independent_copies(trial, random, target):
    """So have n copies that are decoded alone."""
    link, copies = white_link(trial, random, "transmissions", "harq"), pick(random, 2, 3, 8)
    repeated = link.changed(transmissions=copies, transmission_interval=SLOT / 8, harq="none")
    snr_db = trial.snr_for(link, 0, target ** (1 / copies))
    trial.equal(copies * np.array(trial.log_down(link, 0, snr_db)), trial.log_down(repeated, 0, snr_db))


def flat_outage(level, channel, keys):
    """Return the chance that a flat slot's SINR lies below each `level`, at a mean SNR of 1."""
    antennas, senders, k_factor = channel["branches"], keys.get("transmit_antennas", 1), channel["k_factor"]
    summed, picked = (senders, antennas) if keys.get("combining") == "selection" else (senders * antennas, 1)
    # An interferer's part along the signal is exponential.
    logs = np.arange(-14, 4.5, 0.2)
    powers, shares = np.exp(logs), 0.2 * np.exp(logs - np.exp(logs))
    noise = 1 + 10 ** (keys["interferers_db"][0] / 10) * powers if "interferers_db" in keys else 1 + 0 * powers
    scaled, law = 2 * senders * (1 + k_factor) * level[:, None] * noise, stats.ncx2(2 * summed, 2 * summed * k_factor)
    return (law.cdf(scaled.clip(max=1e5)) @ shares) ** picked


def one_flat_slot(trial, random, target):
    """Its probability is an integral over the SINR's law."""
    true, channel = mixes.draw_channel(random)
    keys = mixes.draw_link(random, true)
    keys = {name: keys[name] for name in (*MODEM, "shadowing_db", "combining") if name in keys}
    keys |= pick(random, {}, {"transmit_antennas": 2}, {"interferers_db": [pick(random, 3, 25)]})
    keys |= {"combining": "mrc"} if keys.get("combining") == "mmse" and "interferers_db" in keys else {}
    keys |= {"error_curve": pick(random, CURVE, STEPS, FLARE)} if "error_curve" in keys else {}
    trial.line += f" {channel!r} {keys}"
    link = Link(channel, **keys)
    snr_db = trial.snr_for(link, 0, max(target, 1e-8 ** true["branches"]))
    # The SNR that a packet needs, in cells of 0.01 dB, and then its shadow.
    edges = np.arange(-30, 70, 0.01)
    rule = without(keys, "modulation") if "error_curve" in keys else keys
    lost = plain.chance(plain.information(10 ** (edges / 10), rule), rule)
    decibels = np.arange(-110, 150, 0.25)
    logs = np.log(flat_outage(10 ** ((decibels - snr_db) / 10), true, keys).clip(1e-300))
    shadows = np.arange(-4, 10, 0.1)
    needed = edges[1:] - 0.005 + keys.get("shadowing_db", 0) * shadows[:, None]
    exact = 0.1 * stats.norm.pdf(shadows) @ np.exp(np.interp(needed, decibels, logs)) @ -np.diff(lost) + lost[-1]
    trial.line += f" {exact:.3g};"
    trial.equal((math.log(exact), 0.01), trial.log_down(link, 0, snr_db, pick(random, "auto", "auto", "smc")))


def a_floor(trial, random, target):
    """A floor p bounds a run of n from below by pⁿ, also far above the SNR at which fades matter."""
    link, survived = any_link(trial, random), pick(random, 1, 2, 4)
    ideal, link = (link.changed(packet_bits=None, error_curve=each) for each in (None, FLOOR))
    survived = survived // link.modem.decoding_noise
    # Where fades alone fail the link as often as the floor does, or far above that.
    snr_db = trial.snr_for(ideal, survived, link.loss_floor ** (survived + 1)) + pick(random, 0, 10)
    snr_db += 10 * math.log10(link.needed_snr / ideal.needed_snr)
    trial.log_down(link, survived, snr_db, pick(random, "auto", "auto", "splitting"))


def rising_snr(trial, random, target):
    """The unavailability never rises with the SNR."""
    link, survived = any_link(trial, random), pick(random, 0, 1, 2, 4, 12)
    snr_db = trial.snr_for(link, survived, target)
    trial.at_most(trial.log_down(link, survived, snr_db + 0.2), trial.log_down(link, survived, snr_db))


def mmse_and_mrc(trial, random, target):
    """`mmse` is never worse than `mrc`."""
    link = any_link(trial, random, combining="mmse", interferers_db=pick(random, [-5], [3], [20], [10, 0]))
    snr_db = trial.snr_for(link, survived := pick(random, 0, 1, 2), target)
    trial.at_most(*(trial.log_down(each, survived, snr_db) for each in (link, link.changed(combining="mrc"))))


def a_second_method(trial, random, target):
    """Splitting on whole windows agrees with `auto`, also on duplicated links."""
    links, survived = [any_link(trial, random) for _ in range(pick(random, 1, 1, 2))], pick(random, 0, 1, 2)
    link = links[0] if len(links) == 1 else Duplicated(links)
    snr_db = trial.snr_for(link, survived, max(target, 1e-8))
    trial.equal(*(trial.log_down(link, survived, snr_db, method) for method in ("auto", "splitting")))


LAWS = (independent_slots, independent_copies, one_flat_slot, a_floor, rising_snr, mmse_and_mrc, a_second_method)


def trial(number, time_limit=None):
    """Any exception but a refusal in one line is raised."""
    random, law, began = np.random.default_rng([1, number]), LAWS[number % len(LAWS)], time.process_time()
    found = Trial(number, f"{number} {law.__name__}", time_limit)
    try:
        with warnings.catch_warnings(action="ignore"):
            law(found, random, 10 ** random.uniform(-15, -6))
    except ValueError as error:
        # A refusal is whole sentences, unlike the errors of Python and NumPy.
        if "\n" in str(error) or not str(error).endswith((".", "?")):
            raise
        found.doubt += str(error)
    found.seconds = time.process_time() - began
    return found
