# @package _global_
# k1 = 0.1, k2 = 0.5 and beta = 1.
task: study
window: 4
steps: 100
paths: 1000000
threshold: 0.5
channel: {rate: [0.1, 0.5], mean: 0, diffusion: 1, start: [0, 0]}
