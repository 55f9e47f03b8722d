"""Counter-based random numbers: Threefry-2x32 (Salmon et al., SC 2011).

The counter is the index of the path, and the key holds the seed and the number of the draw. So a path's noise does
not depend on the block, the device or the job that it runs in, and no generator has a state.
"""

import enum
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfade.simulation.compiler import Compiler
from torchfade.support import elementary

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA
# Its authors know of no statistical flaw from 13 rounds on. Keys get the usual 20, so that draws are unrelated.
_ROUNDS, _KEY_ROUNDS = 13, 20

Words = tuple[Tensor, Tensor]


class Purpose(enum.IntEnum):
    """Independent streams of one seed."""

    START = 0
    STEP = 1
    CHOICE = 2
    RESAMPLE = 3
    PILOT = 4
    SURROUNDINGS = 5


def threefry(key: Words, counter: Words, rounds: int = _ROUNDS) -> Words:
    """Return two random int32 words for each counter. The four int32 inputs broadcast."""
    keys = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    low, high = counter[0] + keys[0], counter[1] + keys[1]
    if low.shape != high.shape:
        low, high = (word.contiguous() for word in torch.broadcast_tensors(low, high))
    for done in range(1, rounds + 1):
        bits = _ROTATIONS[(done - 1) % 8]
        low += high
        # int32 shifts in its sign, and torch has too few operations on uint32.
        wrapped = high >> (32 - bits)
        wrapped &= (1 << bits) - 1
        high = wrapped.add_(high, alpha=1 << bits)
        high ^= low
        if done % 4 == 0:
            injection = done // 4
            low += keys[injection % 3]
            high += keys[(injection + 1) % 3] + injection
    return low, high


def split_words(values: Tensor) -> Words:
    """Return the low and high int32 words of int64 values."""
    return values.to(torch.int32), (values >> 32).to(torch.int32)


def path_counters(first: int, count: int, device: torch.device) -> Words:
    """Return the words of the paths' indices, as the bits of float32 tensors.

    Compiled AVX2 code loads integers by way of the stack, which stalls the whole kernel.
    """
    low, high = split_words(torch.arange(first, first + count, device=device))
    return low.view(torch.float32), high.view(torch.float32)


def draw_keys(seed: int, purpose: Purpose, draws: int, device: torch.device, first: int = 0) -> Tensor:
    """Return the keys [draws, 2] of successive draws from one stream. They must not be changed in place."""
    # Every round of a job asks for the same few keys, which cost as much as thousands of paths.
    return (_remembered_keys if draws <= 1024 else _keys)(seed, purpose, draws, device, first)


def _keys(seed: int, purpose: Purpose, draws: int, device: torch.device, first: int) -> Tensor:
    signed = seed - 2**64 if seed >= 2**63 else seed
    counter = torch.arange(first, first + draws, device=device) + (int(purpose) << 56)
    key = split_words(torch.tensor(signed, device=device))
    return torch.stack(threefry(key, split_words(counter), _KEY_ROUNDS), dim=-1)


_remembered_keys = functools.lru_cache(maxsize=1024)(_keys)


def _unit_interval(word: Tensor) -> Tensor:
    # Small values keep all 31 bits, and they are the ones that make a Gaussian's tail (to 6.66 deviations).
    return (word & 0x7FFFFFFF).float().mul_(2.0**-31).add_(2.0**-32)


def normals(words: Sequence[Words]) -> list[Tensor]:
    """Return two independent float32 standard normals for each pair of words, by the Box–Muller transform."""
    # Stage by stage, so that a processor finds independent work side by side.
    radii = [elementary.log(_unit_interval(first)).mul_(-2).sqrt_() for first, _ in words]
    turns = [elementary.cos_sin(second.float().mul_(math.pi * 2.0**-31)) for _, second in words]
    return [part.mul_(radius) for radius, turn in zip(radii, turns, strict=True) for part in turn]


class Draw(NamedTuple):
    """Random numbers for every key [..., 2] and path [paths], in the shape [..., paths]."""

    keys: Tensor
    paths: Words

    def words(self) -> Words:
        low, high = self.paths
        return threefry((self.keys[..., :1], self.keys[..., 1:]), (low.view(torch.int32), high.view(torch.int32)))

    def uniform(self) -> Tensor:
        """Return float32 uniforms on (0, 1]."""
        return _unit_interval(self.words()[0])

    def normal_pair(self) -> tuple[Tensor, Tensor]:
        first, second = normals([self.words()])
        return first, second


class Kept:
    """A draw that is made once, for paths that are run many times."""

    def __init__(self, draw: Draw) -> None:
        self.uniform, self.normal_pair = functools.cache(draw.uniform), functools.cache(draw.normal_pair)


Noise = Draw | Kept


def normal_pairs(
    seed: int, purpose: Purpose, first: int, draws: int, paths: Words, compiler: Compiler | None = None
) -> tuple[Tensor, Tensor]:
    """Return the pairs of normals [draws, paths] from draw number `first` on."""
    kernel = compiler(Draw.normal_pair) if compiler else Draw.normal_pair
    return kernel(Draw(draw_keys(seed, purpose, draws, paths[0].device, first), paths))


def uniforms(seed: int, purpose: Purpose, first: int, draws: int, paths: Words) -> Tensor:
    """Return the uniforms [draws, paths] on (0, 1] from draw number `first` on."""
    return Draw(draw_keys(seed, purpose, draws, paths[0].device, first), paths).uniform()
