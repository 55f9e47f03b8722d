# @package _global_
# The paths needed for a 5% error.
defaults:
  - /model: paper_rayleigh
  - override /channel: ou
  - _self_

dynamics: projected
durations: [2, 2.5, 3, 3.25, 3.5, 3.75, 3.83]
study: {name: paths_needed, rel_error: 0.05}
