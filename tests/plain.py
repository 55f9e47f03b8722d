"""A plain simulator: it draws gains, applies the definitions and counts. It shares no code with the package.

A channel and a link are dicts of the arguments that a user would give. The channel's `correlation` is the true one, a
function of the lag in seconds. Profiles come from the package's data files.
"""

import functools
import json
from pathlib import Path

import numpy as np
from scipy import stats

PROFILES = Path(__file__).parents[1] / "torchfade" / "links" / "profiles"
BITS = {"qpsk": 2, "16qam": 4, "64qam": 6, "256qam": 8}


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(values.clip(min=0))


def array_root(count, correlation):
    if np.ndim(correlation):
        return root(np.array(correlation))
    return root(correlation ** ((np.subtract.outer(range(count), range(count)) / max(1, count - 1)) ** 2))


def taps(channel, link):
    """Return the delays, the taps' powers, the line of sight's power, and its Doppler."""
    k_factor, turning = channel.get("k_factor", 0), channel.get("los_doppler", 0)
    delays, decibels = np.array(link.get("delays", [0.0])), np.array(link.get("powers_db", [0.0]))
    if "profile" in link:
        stored = json.loads((PROFILES / f"{link['profile']}.json").read_text())
        delays, decibels = np.array(stored["delays"]) * link.get("delay_spread", 1e-9), np.array(stored["powers_db"])
        if "line_of_sight_db" in stored:
            k_factor = 10 ** (stored["line_of_sight_db"] / 10) / (10 ** (decibels / 10)).sum()
            turning = 0.7 * channel.get("max_doppler", 0)
    powers = 10 ** (decibels / 10)
    return delays, powers / powers.sum() / (1 + k_factor), k_factor / (1 + k_factor), turning


def gains(random, channel, link, times, paths, senders):
    """Return the scatter of power 1 [paths, times, subbands, antennas, senders], its share, and the line of sight."""
    delays, powers, sight, turning = taps(channel, link)
    count, antennas = link.get("subbands", 1), channel.get("branches", 1)
    frequencies = link.get("bandwidth", 0) * ((np.arange(count) + 0.5) / count - 0.5)
    band = np.exp(-2j * np.pi * np.outer(frequencies, delays)) * np.sqrt(powers / powers.sum())
    motion = root(channel["correlation"](abs(np.subtract.outer(times, times))))
    white = random.normal(0, 0.5**0.5, (paths, len(times), len(delays), antennas, len(senders), 2)) @ [1, 1j]
    mixes = (motion, band, array_root(antennas, link.get("antenna_correlation", 0)), senders)
    scatter = np.einsum("pilab,ti,fl,ra,sb->ptfrs", white, *mixes, optimize=True)
    return scatter, powers.sum(), np.sqrt(sight) * np.exp(2j * np.pi * turning * times)[:, None, None, None]


@functools.cache
def qam_table(bits):
    """Return SNRs in dB, and at each the mean and the variance of a symbol's information in bits."""
    size = 2 ** (bits // 2)
    points = (2 * np.arange(size) - size + 1) * np.sqrt(1.5 / (size**2 - 1))
    noise, weights = np.polynomial.hermite.hermgauss(120)
    decibels = np.arange(-50, 45, 0.05)
    apart = 10 ** (decibels[:, None, None, None] / 20) * np.subtract.outer(points, points)[..., None]
    doubt = np.log2(np.exp(noise**2 - (apart + noise) ** 2).sum(2))
    mean, square = ((doubt**power).mean(1) @ weights / np.sqrt(np.pi) for power in (1, 2))
    return decibels, bits - 2 * mean, 2 * (square - mean**2)


def information(snr, link):
    if "modulation" not in link:
        return np.log2(1 + snr)
    return np.interp(10 * np.log10(snr + 1e-30), *qam_table(BITS[link["modulation"]])[:2])


def dispersion(snr, link):
    """In bits squared."""
    if "modulation" not in link:
        return (1 - (1 + snr) ** -2) / np.log(2) ** 2
    decibels, _, variances = qam_table(BITS[link["modulation"]])
    return np.exp(np.interp(10 * np.log10(snr), decibels, np.log(variances.clip(min=1e-30))))


def snr_of(bits, link):
    if "modulation" not in link:
        return 2**bits - 1
    decibels, carried, _ = qam_table(BITS[link["modulation"]])
    return 10 ** (np.interp(bits, np.maximum.accumulate(carried), decibels) / 10)


def chance(bits, link, blocks=1):
    """Return the chance of a loss, from the information in a symbol, summed over `blocks` copies and streams."""
    rate = link.get("spectral_efficiency", 1)
    if "packet_bits" in link:
        n = blocks * link["packet_bits"] / rate
        variance = dispersion(snr_of(bits / blocks, link) + 1e-12, link)
        return stats.norm.cdf((link["packet_bits"] - np.log2(n) / 2 - n * bits / blocks) / np.sqrt(n * variance))
    if "error_curve" in link:
        snr = snr_of(bits, link) + 1e-12
        known, rates = np.array(link["error_curve"]).T
        probits, decibels = stats.norm.ppf(rates), 10 * np.log10(snr)
        right = np.searchsorted(known, decibels).clip(1, len(known) - 1)
        return stats.norm.cdf(
            probits[right] + (decibels - known[right]) * (np.diff(probits) / np.diff(known))[right - 1]
        )
    return 1.0 * (bits < rate)


def sinr(signal, interference, link):
    """From H [..., antennas, streams] at its SNR, and G [..., antennas, interferers], return [..., choices].

    Under multiplexing the last axis holds the streams instead, from the weakest up.
    """
    both = np.eye(signal.shape[-2]) + interference @ interference.conj().mT
    if link.get("transmit_scheme") == "multiplexing" or link.get("combining") == "mmse":
        gram = signal.conj().mT @ np.linalg.solve(both, signal)
        if link.get("transmit_scheme") == "multiplexing":
            return np.linalg.eigvalsh(gram).clip(min=0)
        return np.einsum("...ii", gram).real[..., None]
    if link.get("combining") == "selection":
        return (abs(signal) ** 2).sum(-1) / np.einsum("...ii->...i", both).real
    power, leak = ((abs(each) ** 2).sum((-2, -1)) for each in (signal, signal.conj().mT @ interference))
    return (power**2 / (power + leak))[..., None]


def simulate(random, channel, link, slot, slots, paths):
    """Return a function from the mean SNR in dB to which packets are lost, [paths, slots]."""
    if "correlation_time" in channel:
        return simulate_axis(random, channel, link, slot, slots, paths)
    copies, senders = link.get("transmissions", 1), link.get("transmit_antennas", 1)
    times = np.add.outer(slot * np.arange(slots), link.get("transmission_interval", 0) * np.arange(copies)).ravel()
    delay = link.get("feedback_delay", 0)
    sending = array_root(senders, link.get("transmit_correlation", 0))
    scatter, share, sight = gains(
        random, channel, link, np.append(times, times - delay) if delay else times, paths, sending
    )
    signal = np.sqrt(share) * scatter + sight
    signal, earlier = signal[:, : len(times)], signal[:, -len(times) :]
    if link.get("transmit_scheme") == "beamforming":
        signal = signal @ np.linalg.svd(earlier)[2][..., :1, :].conj().mT
    else:
        signal = signal / np.sqrt(senders)
    signal = signal * 10 ** (link.get("shadowing_db", 0) * random.normal(size=(paths, 1, 1, 1, 1)) / 20)
    strengths = np.diag(10 ** (np.array(link.get("interferers_db", []), dtype=float) / 20))
    interference = gains(random, channel, link, times, paths, strengths)[0]
    luck = random.random((paths, slots, copies, 1))
    streams = min(signal.shape[-2:]) if link.get("transmit_scheme") == "multiplexing" else 1

    def lost(snr_db):
        each = sinr(10 ** (snr_db / 20) * signal, interference, link)
        each = each.reshape(paths, slots, copies, *each.shape[2:])
        harq = link.get("harq", "chase")
        bits = information(each.sum(2, keepdims=True) if harq == "chase" else each, link).mean(3)
        bits = bits.sum(3, keepdims=True) if link.get("transmit_scheme") == "multiplexing" else bits
        bits = bits.sum(2, keepdims=True) if harq == "incremental" else bits
        blocks = streams * (copies if harq == "incremental" else 1)
        return (luck[:, :, : bits.shape[2]] < chance(bits, link, blocks)).all((2, 3))

    return lost


def simulate_axis(random, channel, link, slot, slots, paths):
    """The same for a channel on one axis. `level` takes a standard normal to dB, or else the channel is Nakagami."""
    kept, shape = np.exp(-slot / channel["correlation_time"]), channel.get("m", 1) * channel["branches"]
    states = [random.normal(size=paths) if "level" in channel else random.chisquare(2 * shape, paths)]
    for _ in range(slots - 1):
        if "level" in channel:
            states.append(kept * states[-1] + np.sqrt(1 - kept**2) * random.normal(size=paths))
        else:
            states.append((1 - kept**2) * random.noncentral_chisquare(2 * shape, kept**2 * states[-1] / (1 - kept**2)))
    power = (
        10 ** (channel["level"](np.array(states)) / 10) if "level" in channel else np.array(states) / (2 * channel["m"])
    )
    luck = random.random((paths, slots))
    return lambda snr_db: luck < chance(information(10 ** (snr_db / 10) * power.T, link), link)


def count(lost, statistic):
    """Return each path's total of lost slots, or its longest run of them."""
    run = longest = np.zeros(len(lost), dtype=int)
    for slot in lost.T:
        run = (run + 1) * slot
        longest = np.maximum(longest, run)
    return lost.sum(1) if statistic == "total" else longest
