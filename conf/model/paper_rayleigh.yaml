# @package _global_
# B = 2 rate = 1 and sigma = diffusion / sqrt(rate) = 1.
task: study
window: 4
steps: 100
paths: 1000000
threshold: 0.5
channel: {rate: 0.5, mean: 0, diffusion: 0.7071067811865476, start: [1, 1]}
