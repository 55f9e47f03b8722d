# @package _global_
# k = 1, theta = 1 and beta = 1.
task: study
window: 4
steps: 100
paths: 1000000
threshold: 1.0
channel: {rate: 1, mean: 1, diffusion: 1, start: [0, 0]}
