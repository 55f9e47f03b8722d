# @package _global_
# The ten-year margin of a car on a highway, and what antennas, bandwidth and survival time each buy.
defaults:
  - override /channel: doppler

task: study
channel: {speed: 33.3, carrier_frequency: 5.9e9}
branches: 2
link: {profile: TDLB100, bandwidth: 10e6, spectral_efficiency: 1, antenna_correlation: 0.3}
slot: 0.0005
survival_time: 0.001
mtbf: 315576000
study:
  name: design_margins
  branches: [1, 2, 4]
  bandwidth: [1e6, 5e6, 10e6, 20e6]
  survival_time: [0, 0.0005, 0.001, 0.002]
  assumptions:
    - The preset assumes a car at 120 km/h on 5.9 GHz and a fixed station, with no line of sight, shadowing or interference.
