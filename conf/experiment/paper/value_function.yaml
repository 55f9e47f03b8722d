# @package _global_
# The value function and its control.
defaults:
  - /model: paper_rayleigh
  - override /channel: ou
  - _self_

dynamics: projected
study: {name: value_maps, time: 0, remaining: 2, max_power: 3}
