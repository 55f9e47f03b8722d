# @package _global_
# The fade-duration CCDF for Rice, projected against I/Q.
defaults:
  - /model: paper_rice
  - override /channel: ou
  - _self_

channel: {start: [1, 1]}
method: mc
durations: all
study: {name: ccdf_by_dynamics, dynamics: [iq, projected, affine]}
