# @package _global_
# Table I, beside its printed figures and the true channel.
defaults:
  - /model: paper_rayleigh
  - override /channel: ou
  - _self_

dynamics: projected
durations: [2.5, 3, 3.25, 3.5, 3.75, 3.83]
study: {name: table1}
