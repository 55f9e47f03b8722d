# @package _global_
# A Doppler channel beside the OU channel of the same coherence time.
defaults:
  - override /channel: doppler

task: study
paths: 50000
study:
  name: ou_vs_doppler
  total_durations: [0, 0.01, 0.02, 0.03, 0.04, 0.05, 0.06]
  longest_durations: [0, 0.002, 0.005, 0.01, 0.015, 0.02]
