# From daily counts to Rt, a forecast and its backtest. The counts are simulated by simulate.py.
name: city
description: Simulated daily cases in a city of a million.
model:
  name: SEIR
  extends: seir
  start: 2030-01-07
  parameters: {N: 1_000_000, R0: 1.5, I0: 400, beta: R0 * gamma, sigma: 1/3, gamma: 1/4}
  compartments: {S: N - E - I, E: 0.75 * I0}
method: laplace
estimate:
  R0:
    prior: {distribution: lognorm, s: 0.4, scale: 1.5}
    walk: {every: 7, sd: s}
  s: {prior: {distribution: lognorm, s: 0.5, scale: 0.1}}
  I0: {prior: {distribution: lognorm, s: 1.5, scale: 300}}
  k: {prior: {distribution: lognorm, s: 1, scale: 50}}
data: {file: simulated_daily_cases.csv, dates: days}
series:
  cases:
    incidence: onset
    reporting: 0.2
    delay: {distribution: gamma, mean: 3, sd: 1.5}
    weekday: estimate
    noise: negative-binomial
    dispersion: k
derived: {Rt: R0 * S / N}
forecast: {ahead: 14}
backtest: {as_of: [2030-02-10, 2030-02-24, 2030-03-10]}
