"""Any torchfade channel or link as a Sionna channel model."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from sionna.phy.channel import ChannelModel
from torch import Tensor

from torchfade.channels.base import Channel, check_channel
from torchfade.channels.forms import GaussianForm, Reception
from torchfade.simulation.continuation import HistoryStream, LineStream, Stream
from torchfade.simulation.paths import simulate_gain
from torchfade.simulation.random import Purpose, Words, normal_pairs, path_counters, uniforms
from torchfade.simulation.windows import FormWindow
from torchfade.sionna.callers import Caller, caller
from torchfade.support import checks
from torchfade.support.devices import require_memory
from torchfade.support.torch_settings import full_precision


class FadingModel(ChannelModel):
    """The taps from each of several transmitters, with a link's transmit antennas, to receivers with its branches.

    Every pair of a transmitter and a receiver fades independently, and a line of sight has a random phase. A link's
    bandwidth, modem, scheme and interferers play no part: Sionna's own blocks take their place.

    Args:
        continuous: whether a call goes on with the paths of the last, until `reset`. Otherwise each draws new ones.
        seed: the whole sequence of calls repeats with it. With None, `sionna.phy.config.seed` governs it.
    """

    def __init__(
        self,
        channel: Channel,
        transmitters: int = 1,
        receivers: int = 1,
        continuous: bool = False,
        seed: int | None = None,
        precision: str | None = None,
        device: str | None = None,
    ) -> None:
        super().__init__(precision=precision, device=device)
        self.channel, self.continuous = check_channel(channel), checks.flag("continuous", continuous)
        self.transmitters = checks.whole("transmitters", transmitters, 1, 10**6)
        self.receivers = checks.whole("receivers", receivers, 1, 10**6)
        if continuous and channel.start is not None:
            raise ValueError("continuous=True needs a stationary channel. Leave start out.")
        self._own_seed = seed is not None
        self.seed, self.paths_drawn = checks.seed(seed or 0), 0
        self._windows: dict[tuple[int, float], tuple[FormWindow, float]] = {}
        self.supply: Callable[[int, int, float, Caller], Tensor] | None = None  # Taps in place of its own.
        channel.taps()
        self.reset()

    def reset(self) -> None:
        """Let the next call draw new paths."""
        self._stream: Stream | None = None
        self._ahead: tuple[float, Tensor] | None = None

    def __getstate__(self) -> dict[str, Any]:
        # A copy goes on with the same paths, and not with a copy of Sionna's generator.
        return {**vars(self), "_generator": getattr(self, "_generator", None) is self.py_rng}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._generator = self.py_rng if state["_generator"] else None

    def _new_paths(self, paths: int) -> None:
        if not self._own_seed:
            self.seed, self.paths_drawn = self.py_rng.getrandbits(63), 0
        self._counters: Words = path_counters(self.paths_drawn, paths, torch.device(self.device))
        self.paths_drawn += paths
        # Setting Sionna's seed replaces its generator.
        self._generator, self._time, self._ahead = self.py_rng, 0.0, None

    def _fresh(self, paths: int, steps: int, rate: float, modes: GaussianForm) -> Tensor:
        """Return new gains [paths, modes, steps]."""
        self._new_paths(paths)
        if self.channel.markov_form() and len(modes.powers) == self.channel.branches:
            drawing = {"dtype": self.cdtype, "first_path": self.paths_drawn - paths, "device": self.device}
            return simulate_gain(self.channel, steps / rate, steps, paths, self.seed, **drawing).view(paths, -1, steps)
        if (steps, rate) not in self._windows:
            amplitude = self.channel.power.sqrt().item()
            channel = self.channel.to(torch.device(self.device)).in_units(amplitude, 1 / rate)
            window = FormWindow(replace(channel.taps()[1], reception=Reception(), interferers=()), steps, self.dtype)
            self._windows = {**dict(list(self._windows.items())[-3:]), (steps, rate): (window, amplitude)}
        (window, amplitude), block = self._windows[steps, rate], max(4, 2**19 // (len(modes.powers) * steps))
        blocks = zip(*(part.split(block) for part in self._counters), strict=True)
        whites = (window.white(self.seed, Purpose.STEP, counters) for counters in blocks)
        return torch.cat([torch.complex(*window.signal(white)).permute(2, 0, 1) for white in whites]).mul_(amplitude)

    def _continued(self, paths: int, steps: int, rate: float, modes: GaussianForm, overlap: int) -> Tensor:
        """Return the next gains [paths, modes, steps], of which the last `overlap` also begin the next call's."""
        channel = self.channel.to(torch.device(self.device))
        form = channel.gaussian_form()
        if self._stream is None or not (self._own_seed or self._generator is self.py_rng):
            self._new_paths(paths)
            shared = (form, len(modes.powers), self.seed, self._counters, self.cdtype)
            self._stream = LineStream(*shared) if form.frequency else HistoryStream(*shared, markov=channel.markov_taps)
        if paths != len(self._counters[0]):
            raise ValueError("batch_size has changed, so the paths cannot go on. Keep it, or call reset().")
        times = self._time + torch.arange(steps, dtype=torch.float64, device=channel.device) / rate
        held = [self._ahead[1]] if self._ahead and self._ahead[0] == rate else []
        if (known := sum(each.shape[2] for each in held)) < steps:
            held.append(self._stream(times[known:], 1 / rate))
        drawn, advance = torch.cat(held, 2), max(0, steps - overlap)
        self._time, self._ahead = self._time + advance / rate, (rate, drawn[..., advance:].clone())
        scatter = torch.view_as_real(drawn[..., :steps])
        spread, mean = (
            (modes.powers[:, None] * form.variance).sqrt()[:, None],
            modes.line_of_sight[:, None, None] * form.mean(times),
        )
        gain = torch.view_as_complex(torch.addcmul(mean.to(self.dtype), spread.to(self.dtype), scatter).contiguous())
        shadow = normal_pairs(self.seed, Purpose.SURROUNDINGS, 0, 1, self._counters)[0][0, :, None, None]
        return gain * (shadow * modes.shadowing / 2).exp() if modes.shadowing else gain

    # The paths drawn so far are Python state, which a compiled link would freeze or recompile on.
    @torch.compiler.disable
    @full_precision()
    def __call__(self, batch_size: int, num_time_steps: int, sampling_frequency: float) -> tuple[Tensor, Tensor]:
        """Return the gains [batch, receivers, branches, transmitters, their antennas, taps, time steps] and delays.

        The delays are in seconds, [batch, receivers, transmitters, taps].
        """
        pairs = (checks.whole("batch_size", batch_size, 1, checks.MAX_PATHS), self.receivers, self.transmitters)
        steps, paths = checks.whole("num_time_steps", num_time_steps, 1, checks.MAX_STEPS), math.prod(pairs)
        rate, device = checks.real("sampling_frequency", sampling_frequency, above=0), torch.device(self.device)
        delays, modes = self.channel.to(device).taps()
        size = 32 * paths * len(modes.powers) * (steps + 512 * self.continuous)
        require_memory(size, device, "These gains", "Lower batch_size or num_time_steps.")
        if self.supply:
            gain = self.supply(pairs[0], steps, rate, caller(rate)).to(device, self.cdtype)
        else:
            shared = (paths, steps, rate, modes)
            gain = self._placed(
                self._continued(*shared, caller(rate).overlap) if self.continuous else self._fresh(*shared), modes
            )
        times = torch.tensor(delays, dtype=self.dtype, device=device).expand(*pairs, -1).contiguous()
        return gain.unflatten(0, pairs).transpose(2, 3).contiguous(), times

    def _placed(self, gain: Tensor, modes: GaussianForm) -> Tensor:
        """From modes [paths, modes, steps], return [paths, antennas, senders, taps, steps]."""
        if self.channel.family in ("rice", "beckmann"):
            phase = 2 * math.pi * uniforms(self.seed, Purpose.CHOICE, 0, 1, self._counters)[0, :, None, None]
            gain = gain * torch.complex(phase.cos(), phase.sin())
        layout, gain = modes.layout, gain.unflatten(1, modes.layout.counts)
        for axis, matrix in ((1, layout.antennas), (2, layout.senders)):
            if matrix is not None:
                gain = (matrix.to(self.cdtype) @ gain.flatten(axis + 1).flatten(0, axis - 1)).view(
                    *gain.shape[:axis], -1, *gain.shape[axis + 1 :]
                )
        return gain


class FlatFadingModel(FadingModel):
    """`FadingModel` for one transmitter and one receiver, with new paths in every call."""

    def __init__(
        self, channel: Channel, seed: int | None = None, precision: str | None = None, device: str | None = None
    ) -> None:
        super().__init__(channel, seed=seed, precision=precision, device=device)
