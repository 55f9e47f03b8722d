# @package _global_
# Monte Carlo's relative error against w.
defaults:
  - /model: paper_rayleigh
  - override /channel: ou
  - _self_

dynamics: projected
durations: all
study: {name: monte_carlo_error}
