# @package _global_
# The mean, variance and autocovariance of R against their formulas.
defaults:
  - /model: paper_rayleigh
  - override /channel: ou
  - _self_

study: {name: moments, dynamics: [iq, projected], anchor: 2}
