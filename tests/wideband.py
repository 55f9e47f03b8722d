"""Recordings of random wideband links, as a Wi-Fi card would make them, from the plain simulator's taps."""

import numpy as np
import plain

from torchfade import DopplerChannel, Link

RATE, DOPPLER, BANDWIDTH, SUBCARRIERS = 200.0, 20.0, 2e7, 64


def _clarke(random, samples, series):
    """Return gains [samples, series], from lines whose powers are those of Clarke's spectrum."""
    edges = (np.fft.fftfreq(samples, 1 / RATE)[:, None] + RATE / samples * np.array([-0.5, 0.5])) / DOPPLER
    powers = np.diff(np.arcsin(edges.clip(-1, 1))) / np.pi
    return np.fft.ifft(np.sqrt(powers / 2) * (random.normal(size=(samples, series, 2)) @ [1, 1j]), axis=0) * samples


def recording(number, errors, coherence_times=2000):
    """Return a true link and its gains [time, antenna, subcarrier]. With `errors`, each packet has a card's."""
    random, samples = np.random.default_rng(number), round(coherence_times * 0.423 * RATE / DOPPLER)
    profile = str(random.choice(["TDL-A", "TDL-B", "TDL-C", "TDL-D", "EPA"]))
    keys = {"profile": profile, "antenna_correlation": float(random.choice([0, 0.3, 0.7, 0.9]))}
    keys |= {"delay_spread": float(np.exp(random.uniform(np.log(2e-8), np.log(3e-7))))} if profile != "EPA" else {}
    channel = {
        "branches": int(random.choice([1, 2, 3])),
        "k_factor": float(random.choice([0, 0, 1, 4])) * (profile != "TDL-D"),
    }
    delays, powers, sight, turning = plain.taps({**channel, "max_doppler": DOPPLER}, keys)
    frequencies = BANDWIDTH * ((np.arange(SUBCARRIERS) + 0.5) / SUBCARRIERS - 0.5)
    taps = _clarke(random, samples, channel["branches"] * len(delays)).reshape(samples, -1, len(delays))
    taps = plain.array_root(channel["branches"], keys["antenna_correlation"]) @ taps * np.sqrt(powers)
    gains = taps @ np.exp(-2j * np.pi * np.outer(delays, frequencies))
    gains += np.sqrt(sight) * np.exp(2j * np.pi * turning * np.arange(samples) / RATE)[:, None, None]
    if errors:
        gains += 0.02 * (random.normal(size=(*gains.shape, 2)) @ [1, 1j])
        phase, late, step = random.uniform(-1, 1, (3, samples, 1, 1))
        gains *= np.exp(1j * np.pi * phase - 2j * np.pi * 5e-8 * late * frequencies) * 10 ** (2 * step / 20)
        gains[..., [0, 1, 32, 62, 63]] = 0
    return Link(DopplerChannel(DOPPLER, **channel), **keys, bandwidth=BANDWIDTH * (60 / 64 if errors else 1)), gains
