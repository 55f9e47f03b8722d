# @package _global_
# The tail and its relative error, importance sampling against Monte Carlo.
defaults:
  - /model: paper_rayleigh
  - override /channel: ou
  - _self_

dynamics: projected
durations: [2, 2.5, 3, 3.25, 3.5, 3.75, 3.83]
study: {name: tail}
