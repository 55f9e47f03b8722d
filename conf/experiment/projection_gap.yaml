# @package _global_
# The projected and affine CCDFs over the true one. The channel gives the power, correlation time and start.
task: study
study: {name: projection_gap, k_factors: [1, 4, 10], q: [0.7, 0.4, 0.2], deepest: 1.0e-13}
