# @package _global_
# 32 bytes within 1 ms, lost once in 100,000: the SNR that it takes, against the MCS, the repeats and the speed.
defaults:
  - override /channel: doppler

task: study
channel: {speed: 3, carrier_frequency: 3.5e9}
branches: 2
link:
  profile: TDL-C
  delay_spread: 100e-9
  bandwidth: 5e6
  mcs: 8
  mcs_table: 3
  packet_bits: 256
  transmissions: 2
  transmission_interval: 0.00025
slot: 0.001
unavailability: 1e-5
margin_error_db: 0.1
study:
  name: design_margins
  mcs: [0, 4, 8, 12, 16]
  transmissions: [1, 2, 3, 4]
  speed: [1, 3, 30, 100]
  assumptions:
    - The preset sends every copy over the same band, whatever the MCS, with no line of sight and no interference.
