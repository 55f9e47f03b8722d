"""Rounds of decoded frames, and the waterfall that they teach.

Most frames get channels from a proposal, and the others ordinary ones. Multiple importance sampling joins the two
kinds, so the sum is unbiased whatever has been learnt.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy
import torch

from torchfade.estimators.error_rates import Point
from torchfade.methods.sampling.weighted import tallies_of
from torchfade.sionna.decoder import Decoder
from torchfade.sionna.frames import scaled
from torchfade.sionna.harness import Errors
from torchfade.sionna.projection import Projection
from torchfade.sionna.proposal import Proposal
from torchfade.sionna.waterfall import SNRS, Waterfall, effective_db, every_effective_db
from torchfade.support.devices import CPU

_SWEEP, _WIDEST_DB = 48, (-70.0, 70.0)  # The frames of one look for the waterfall, and the first look's effective SNRs.
_REMEMBERED = 2000  # Frames that the waterfall is fitted to: the first so many, and the latest.


class Steering:
    """`seen` holds decoded frames' effective SNRs in dB and failures. With none, it looks for the waterfall."""

    def __init__(
        self, decoder: Decoder, projection: Projection, seed: int, ebno_db: float, seen: Sequence[Sequence[float]] = ()
    ) -> None:
        self.decoder, self.channel, self.projection, self.seed = decoder, decoder.channel, projection, seed
        self.seen, self.proposals = [list(each) for each in seen], dict[float, Proposal]()
        self.waterfall = Waterfall.fitted(np.array(self.seen)) if self.seen else Waterfall(0.0, 1.0)
        if not self.seen:
            self._find_waterfall(ebno_db)

    def powers(self, taps: np.ndarray) -> np.ndarray:
        """Return the receiver's power, [frames, parts]."""
        return self.projection.powers(self.projection.project(self.channel.gains(taps))).numpy().T

    def at_level(self, taps: np.ndarray, decibels: np.ndarray | float, ebno_db: float) -> np.ndarray:
        """Return the taps scaled to these effective SNRs, each judged as if the waterfall lay there."""
        powers, scale = self.powers(taps), np.ones(len(taps))
        for _ in range(6):
            scale /= 10 ** (effective_db(powers * scale[:, None], 1 / SNRS[self.waterfall.way]) / 10)
        return scaled(taps, np.sqrt(scale) * 10 ** ((decibels - ebno_db) / 20))

    def decode(
        self, ebno_db: float, taps: np.ndarray, levels_db: np.ndarray | None = None
    ) -> tuple[np.ndarray, Errors]:
        """Return the frames' effective SNRs and errors, and learn from them. `levels_db` stand in for the waterfall."""
        near = self.waterfall if levels_db is None else None
        judged_db = np.reshape(self.waterfall.middle if levels_db is None else levels_db, (-1, 1))
        decibels = judged_db + every_effective_db(self.powers(taps) * 10 ** ((ebno_db - judged_db) / 10), 1.0)
        errors, way = self.decoder(ebno_db, taps), self.waterfall.way
        self.seen += np.column_stack([decibels, errors.blocks]).tolist()
        del self.seen[_REMEMBERED:-_REMEMBERED]
        self.waterfall = Waterfall.fitted(np.array(self.seen), near)
        return decibels[:, way], errors

    def _find_waterfall(self, ebno_db: float) -> None:
        random, decibels = np.random.default_rng([self.seed, 0]), np.linspace(*_WIDEST_DB, _SWEEP)
        for turn in range(3):
            taps = self.at_level(self.channel.ordinary(random, _SWEEP), decibels, ebno_db)
            blocks = self.decode(ebno_db, taps, decibels)[1].blocks
            if not turn and blocks[-10:].min() > 0:
                raise ValueError("model always fails, also in the strongest channels. Check it on a steady one.")
            if not turn and not blocks[:16].any():
                raise ValueError(
                    "model never fails, even 50 dB down. Check that it adds noise, and that nothing such as "
                    "normalize_channel=True scales the channel back."
                )
            reach = min(7.0, max(2 * self.waterfall.width, 1.2 if turn else 5.0))
            decibels = self.waterfall.middle + reach * np.linspace(-1.2, 0.8, _SWEEP)

    def proposal(self, ebno_db: float) -> Proposal:
        if ebno_db not in self.proposals or not self.proposals[ebno_db].serves(self.waterfall):
            self.proposals[ebno_db] = Proposal(self.channel, self.projection, self.waterfall, ebno_db)
        return self.proposals[ebno_db]

    def round(self, point: Point, frames: int, ordinary: int) -> Point:
        """Decode so many frames, of which `ordinary` get channels from their own law."""
        random = np.random.default_rng([self.seed, 1, point.frames, round(1e3 * point.ebno_db) % 2**32])
        # Only ordinary frames can show a floor. One fitted to the foot of the fall would starve the fades.
        waterfall = replace(self.waterfall, floor=point.floor_failures / max(point.ordinary, 1))
        proposal, steered = self.proposal(point.ebno_db), frames - ordinary
        drawn, log_mean = proposal.draw(random, waterfall, steered), proposal.last_stage(waterfall)[1]
        taps = np.concatenate([drawn.taps, self.channel.ordinary(random, ordinary)])
        decibels, errors = self.decode(point.ebno_db, taps)
        # The balance heuristic, with the density that the proposal aims at.
        odds = waterfall.log_importance(decibels) - log_mean + math.log(steered / ordinary)
        weights = np.append(
            np.exp(drawn.log_weights + scipy.special.log_expit(odds[:steered])),
            scipy.special.expit(-odds[steered:]) * steered / ordinary,
        )
        # A unit is a steered frame, with its part of the ordinary ones.
        terms = np.array([np.bincount(np.arange(frames) % steered, weights * each) for each in errors])
        tallies = tallies_of(torch.from_numpy(terms).log(), torch.full((2,), log_mean, device=CPU))
        on_floor = (errors.blocks[steered:] > 0) & waterfall.is_strong(decibels[steered:])
        return replace(
            point,
            tallies=tuple(
                old + new.named("rare_error_rate", "pooled frames", 1, ())
                for old, new in zip(point.tallies, tallies, strict=True)
            ),
            frames=point.frames + frames,
            failures=point.failures + int((errors.blocks > 0).sum()),
            ordinary=point.ordinary + ordinary,
            floor_failures=point.floor_failures + int(on_floor.sum()),
        )
