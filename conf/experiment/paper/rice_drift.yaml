# @package _global_
# The exact and the affine Rice drift.
defaults:
  - /model: paper_rice
  - override /channel: ou
  - _self_

study: {name: drift, times: [0.2, 1, 2, 4]}
