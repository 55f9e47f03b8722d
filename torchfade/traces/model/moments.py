"""What a recording of several antennas or subcarriers shows of its link, as moments.

A card's phase and timing errors leave powers as they are, so the sizes of all correlations come from powers. Complex
gains add the phases, which errors that are as often early as late do not move.
"""

from dataclasses import dataclass

import numpy as np

from torchfade.support.tracking import watched
from torchfade.traces.columns.grid import Parts
from torchfade.traces.fades.bootstrap import Blocks

_MOST_SUBCARRIERS, _MOST_SERIES = 128, 16  # That are compared across the band, and that are followed in time.
_PROBED, _THETAS, _ROUGHEST = 10, 2.0 ** np.arange(1, 7), 0.12


@dataclass(frozen=True)
class Moments:
    """Each power is scaled to a mean of 1. From `square` on they are [1 + replicates, ...].

    Attributes:
        spacings, lags: the Hz between two subcarriers, and the samples between two times, that are compared.
        square: the mean square.
        over_band, over_time, over_antennas: half the mean squared difference of two powers. The last is a matrix.
        of_contrast: a quarter of that in time, for the difference of two subcarriers `spacings[contrast]` apart. A
            packet's gain step then shows against `over_time`.
        depths: the means of exp(-θ Q) for the `thetas`, where Q is an antenna's mean power at the frequencies `probed`.
            They tell how deep the band fades as a whole, which second moments leave open.
        band_gains, antenna_gains: the correlations of complex gains, if there are any.
    """

    spacings: np.ndarray
    lags: np.ndarray
    contrast: int
    probed: np.ndarray
    thetas: np.ndarray
    square: np.ndarray
    over_band: np.ndarray
    over_time: np.ndarray
    of_contrast: np.ndarray
    over_antennas: np.ndarray
    depths: np.ndarray
    band_gains: np.ndarray
    antenna_gains: np.ndarray | None


def _spread_over(top: int, count: int) -> np.ndarray:
    return np.unique(np.append(np.geomspace(1, top, count), np.linspace(1, top, count)).round().astype(int))


def _products(values: np.ndarray, axis: int, blocks: Blocks) -> np.ndarray:
    """Return the mean products of the places along an axis, for each block: [blocks, places, places]."""
    parts = (np.moveaxis(part[np.isfinite(part[:, 0, 0])], axis, 0) for part in np.split(values, blocks.edges[:-1])[1:])
    flat = (part.reshape(len(part), -1) for part in parts)
    return np.array([part @ part.conj().T / part.shape[1] for part in watched(flat)])


def _halved_differences(products: np.ndarray) -> np.ndarray:
    squares = products.diagonal(0, 1, 2)
    return (squares[:, None] + squares[..., None]) / 2 - products


def _in_time(series: np.ndarray, lags: np.ndarray, blocks: Blocks) -> np.ndarray:
    """Return half the mean squared change of [samples, series], as [1 + replicates, lags]."""
    changes = [np.append(((series[lag:] - series[:-lag]) ** 2).mean(1), np.full(lag, np.nan)) for lag in watched(lags)]
    sums, pairs = (
        np.column_stack([blocks.sums(part(each)) for each in changes]) for part in (np.nan_to_num, np.isfinite)
    )
    return blocks.draws @ sums / (2 * blocks.draws @ pairs).clip(min=1e-9)


def _depths(means: np.ndarray, scale: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """Return the θ that enough fades bear, and the means of exp(-θ `means` / `scale`), [1 + replicates, θ]."""
    counts, found = blocks.draws @ blocks.sums(np.isfinite(means[:, 0])), []
    for theta in watched(_THETAS):
        terms = np.exp(-theta * means)
        plain, moved = (blocks.draws @ blocks.sums(np.nan_to_num(each.mean(1))) for each in (terms, terms * means))
        found.append(plain / counts * np.exp(theta * (1 - 1 / scale) * moved / plain.clip(min=1e-300)))
    depths = np.array(found).T.clip(min=1e-300)
    firm = np.log(depths[1:]).std(0) < _ROUGHEST
    return _THETAS[firm], depths[:, firm]


def moments_of(parts: Parts, blocks: Blocks) -> Moments:
    thinned = slice(None, None, -(-len(parts.frequencies) // _MOST_SUBCARRIERS))
    powers, frequencies = parts.powers[..., thinned], parts.frequencies[thinned]
    powers = powers / (levels := np.nanmean(powers, 0))
    weights = blocks.draws / blocks.count
    mean = weights @ [np.nanmean(part) for part in np.split(powers, blocks.edges[:-1])[1:]]

    def replicates(values: np.ndarray, order: int) -> np.ndarray:
        return np.einsum("rb,b...->r...", weights / mean[:, None] ** order, values)

    step = np.diff(frequencies).min() if len(frequencies) > 1 else 1.0
    apart = np.rint((frequencies[:, None] - frequencies) / step).astype(int)
    distances, pairs = np.unique(apart[apart > 0], return_counts=True)
    distances = distances[pairs >= min(4, pairs.max(initial=0))]
    distances = distances[_spread_over(len(distances), 48) - 1] if len(distances) else distances
    averages = (apart == distances[:, None, None]).reshape(len(distances), apart.size).T.astype(float)
    averages /= averages.sum(0)
    products = _products(powers, 2, blocks)
    over_band = replicates(_halved_differences(products).reshape(blocks.count, -1) @ averages, 2)

    lags = _spread_over(int(min(max(5 * blocks.memory, 6), len(powers) // 4)), 12)
    series = powers.reshape(len(powers), -1)
    over_time = _in_time(series[:, :: -(-series.shape[1] // _MOST_SERIES)], lags, blocks) / mean[:, None] ** 2
    seen, contrast, of_contrast = over_time[0] > 0, 0, over_time[:, :0]
    if len(distances):
        contrast = int((over_band[0] >= 0.6 * over_band[0].max()).argmax())
        upper, lower = np.nonzero(apart == distances[contrast])
        few = slice(None, None, -(-len(upper) * powers.shape[1] // _MOST_SERIES))
        contrasts = (powers[..., upper[few]] - powers[..., lower[few]]).reshape(len(powers), -1)
        of_contrast = _in_time(contrasts, lags[seen], blocks) / 2 / mean[:, None] ** 2

    band_gains, antenna_gains = over_band[:, :0] + 0j, None
    if np.iscomplexobj(parts.values):
        gains = parts.values[..., thinned] / np.sqrt(levels)
        band_gains = replicates(_products(gains, 2, blocks).reshape(blocks.count, -1) @ averages, 1)
        antenna_gains = replicates(_products(gains, 1, blocks), 1)
    probed = np.unique(np.linspace(0, len(frequencies) - 1, _PROBED).round().astype(int))
    thetas, depths = _depths(powers[..., probed].mean(2), mean, blocks)
    return Moments(
        probed=frequencies[probed],
        thetas=thetas,
        depths=depths,
        spacings=distances * step,
        lags=lags[seen],
        contrast=contrast,
        square=replicates(products.diagonal(0, 1, 2).mean(1), 2),
        over_band=over_band,
        over_time=over_time[:, seen],
        of_contrast=of_contrast,
        over_antennas=replicates(_halved_differences(_products(powers, 1, blocks)), 2),
        band_gains=band_gains,
        antenna_gains=antenna_gains,
    )
