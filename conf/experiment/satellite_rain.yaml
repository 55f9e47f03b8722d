# @package _global_
# A satellite link promises 99.9% of each month and each year. How likely is rain to break that, at each margin?
defaults:
  - override /channel: rain

task: study
channel:
  attenuation_db: [24.0, 9.5, 2.6]
  percents: [0.01, 0.1, 1]
  rain_probability: 0.06
slot: 60
window: 31557600
study:
  name: broken_promises
  windows: [1month, 1yr]
  allowance: 0.001
  margins_db: [4, 6, 8, 10, 12, 15, 18, 22, 26, 30]
