# @package _global_
# The fade-duration CCDF for Rayleigh, projected against I/Q.
defaults:
  - /model: paper_rayleigh
  - override /channel: ou
  - _self_

method: mc
durations: all
study: {name: ccdf_by_dynamics, dynamics: [iq, projected]}
