# @package _global_
# The CCDF as B, sigma and gamma vary about B = 2, sigma = 1, gamma = 0.5.
defaults:
  - /model: paper_rayleigh
  - override /channel: ou
  - _self_

channel: {rate: 1, diffusion: 1}
method: mc
durations: all
study: {name: ccdf_by_parameter, B: [1, 2, 4], sigma: [0.5, 1, 1.5], gamma: [0.25, 0.5, 1]}
