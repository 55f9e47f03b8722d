# @package _global_
# The law of R(T) for Hoyt, projected against I/Q.
defaults:
  - /model: paper_hoyt
  - override /channel: ou
  - _self_

study: {name: histogram, dynamics: [iq, projected], bins: 50}
