# @package _global_
# The ten-year margin of a robot on a factory floor, and what antennas, bandwidth and survival time each buy.
defaults:
  - override /channel: doppler

task: study
channel: {speed: 2, carrier_frequency: 3.75e9}
branches: 2
link: {profile: TDL-A, delay_spread: 30e-9, bandwidth: 20e6, spectral_efficiency: 1, antenna_correlation: 0.3}
slot: 0.001
survival_time: 0.002
mtbf: 315576000
study:
  name: design_margins
  branches: [1, 2, 4]
  bandwidth: [1e6, 5e6, 20e6, 40e6]
  survival_time: [0, 0.002, 0.005, 0.01]
  assumptions:
    - The preset assumes a robot at 2 m/s on 3.75 GHz, with no line of sight, in one place and with no interference.
