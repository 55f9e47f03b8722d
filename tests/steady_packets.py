"""The SNRs that the best code needs on a steady channel, computed apart from this project."""

FOUR_COPIES = {"transmissions": 4, "transmission_interval": 2.5e-4, "harq": "incremental"}
QPSK = {"modulation": "qpsk", "spectral_efficiency": 1, "packet_bits": 500}
# The modem, a chance of a loss on a steady channel with one antenna, and the SNR in dB at which it has it.
STEADY = [
    (QPSK, 1e-3, 1.142),
    (QPSK, 1e-5, 1.504),
    (QPSK, 1e-7, 1.782),
    ({"mcs": 3, "packet_bits": 256}, 1e-5, -2.093),
    ({"mcs": 9, "packet_bits": 256}, 1e-5, 4.030),
    ({"mcs": 26, "packet_bits": 256}, 1e-5, 18.846),
    ({"mcs": 28, "packet_bits": 256}, 1e-5, 20.652),
    ({"mcs": 16, "packet_bits": 256, **FOUR_COPIES}, 1e-5, -0.587),
]
