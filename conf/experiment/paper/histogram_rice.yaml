# @package _global_
# The law of R(T) for Rice, projected against I/Q.
defaults:
  - /model: paper_rice
  - override /channel: ou
  - _self_

study: {name: histogram, dynamics: [iq, projected, affine], bins: 50}
