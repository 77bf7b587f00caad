format: 1
description: A stored nowcast and forecast of invented counts, which come at a constant rate.
model:
  start: 2030-01-07
  parameters: {k: 100, wait: 2}
  compartments: {X: 0}
  reactions: {case: -> X @ k}
estimate: {k: [1, 1000]}
intervals: false
data: {file: nowcast.csv, dates: days, as_of: 2030-01-27}
series:
  cases:
    incidence: case
    read_time: average
    delay: {distribution: gamma, mean: wait, sd: 1}
    history: steady
    weekday: estimate
    truncation: [0.4, 0.4, 0.2]
    noise: poisson
derived: {total: X}
forecast: {ahead: 2, samples: 5, quantiles: [0.05, 0.5, 0.95]}
