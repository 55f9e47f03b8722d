"""A 5G uplink's block error rate: counted down to 1e-4, and by torchfade on to 1e-12.

It needs the extra `sionna`, and takes some minutes on two cores: python examples/rare_uplink.py FIGURE.png
"""

import sys

import sionna.phy
import torch
from sionna.phy.channel import OFDMChannel
from sionna.phy.channel.tr38901 import TDL
from sionna.phy.nr import PUSCHConfig, PUSCHReceiver, PUSCHTransmitter

from torchfade import DopplerChannel, Link, plots
from torchfade.sionna import FadingModel, rare_error_rate

LINK = Link(DopplerChannel(25, branches=2), "TDL-C", delay_spread="100ns")


class Uplink:
    """MCS 3 on 12 resource blocks and 4 symbols, with LDPC and least-squares channel estimates at two antennas."""

    def __init__(self, channel_model):
        config = PUSCHConfig(mapping_type="B", symbol_allocation=[0, 4])
        config.carrier.subcarrier_spacing, config.carrier.n_size_grid, config.tb.mcs_index = 30, 12, 3
        self.send = PUSCHTransmitter(config)
        self.channel = OFDMChannel(channel_model, self.send.resource_grid)
        self.receive = PUSCHReceiver(self.send)

    def __call__(self, batch_size, ebno_db):
        """`ebno_db` is taken as the SNR at one antenna."""
        noise = 10 ** (-torch.as_tensor(ebno_db) / 10)
        symbols, bits = self.send(batch_size)
        return bits, self.receive(self.channel(symbols, noise), noise)


def sionnas_own():
    speed = 25 * 299_792_458 / 3.5e9
    return TDL("C", 100e-9, 3.5e9, min_speed=speed, max_speed=speed, num_rx_ant=2)


def main(figure_path):
    sionna.phy.config.seed = 1
    fading = FadingModel(LINK)
    rates = rare_error_rate(Uplink(fading), fading, [0, 3, 6, 9, 12, 15, 18, 20], rel_error=0.25)
    print(rates)
    snrs = torch.tensor([0.0, 3, 6, 9])
    counted = sionna.phy.utils.sim_ber(Uplink(sionnas_own()), snrs, 250, 240, num_target_block_errors=30)[1]
    figure, (axes,) = plots.panels(title="5G uplink, MCS 3, two antennas, TDL-C of 100 ns")
    rates.plot(axes)
    axes.plot(snrs, counted.cpu(), "kx", markersize=9, label="counted by sim_ber, on Sionna's TDL")
    axes.set_xlabel("SNR at one antenna (dB)")
    plots.legend(axes)
    figure.savefig(figure_path)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "rare_uplink.png")
