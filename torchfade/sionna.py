"""Any torchfade channel as a Sionna channel model. It needs the extra `sionna`."""

import torch
from torch import Tensor

from torchfade import checks
from torchfade.channels.base import Channel, check_channel
from torchfade.simulation.paths import simulate_gain

try:
    from sionna.phy.channel import ChannelModel
except ImportError as error:
    raise ImportError("torchfade.sionna needs Sionna 2. Install torchfade with its extra: '.[sionna]'.") from error


class FlatFadingModel(ChannelModel):
    """One tap from one transmit antenna to one receiver, whose antennas are the channel's branches.

    Every call draws new, independent paths, and the whole sequence repeats with `seed`. With None, the seed is drawn
    from Sionna's generator, so `sionna.phy.config.seed` governs it.
    """

    def __init__(
        self, channel: Channel, seed: int | None = None, precision: str | None = None, device: str | None = None
    ) -> None:
        super().__init__(precision=precision, device=device)
        self.channel = check_channel(channel)
        self.seed = self.py_rng.getrandbits(63) if seed is None else checks.seed(seed)
        self.paths_drawn = 0

    # The count of paths drawn is Python state, which a compiled link would freeze or recompile on.
    @torch.compiler.disable
    def __call__(self, batch_size: int, num_time_steps: int, sampling_frequency: float) -> tuple[Tensor, Tensor]:
        """Return the gains [batch, 1, branches, 1, 1, 1, time steps] and their delays [batch, 1, 1, 1], all 0."""
        paths = checks.whole("batch_size", batch_size, 1, checks.MAX_PATHS)
        steps = checks.whole("num_time_steps", num_time_steps, 1, checks.MAX_STEPS)
        window = steps / checks.real("sampling_frequency", sampling_frequency, above=0)
        gain = simulate_gain(
            self.channel,
            window,
            steps,
            paths,
            seed=self.seed,
            dtype=self.cdtype,
            first_path=self.paths_drawn,
            device=self.device,
        )
        self.paths_drawn += paths
        delays = torch.zeros(paths, 1, 1, 1, dtype=self.dtype, device=self.device)
        return gain.reshape(paths, 1, self.channel.branches, 1, 1, 1, steps), delays
