# @package _global_
# Fifty Rice sample paths.
defaults:
  - /model: paper_rice
  - override /channel: ou
  - _self_

paths: 50
study: {name: sample_paths}
