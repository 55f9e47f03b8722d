# @package _global_
# The fade-duration CCDF for Hoyt, projected against I/Q.
defaults:
  - /model: paper_hoyt
  - override /channel: ou
  - _self_

steps: 200
method: mc
durations: all
study: {name: ccdf_by_dynamics, dynamics: [iq, projected]}
