# @package _global_
# The law of R(T) for Rayleigh, projected against I/Q.
defaults:
  - /model: paper_rayleigh
  - override /channel: ou
  - _self_

channel: {start: [0, 0]}
study: {name: histogram, dynamics: [iq, projected], bins: 50}
