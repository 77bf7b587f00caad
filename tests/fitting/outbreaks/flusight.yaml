description: Weekly influenza admissions in each state of the US, from the FluSight hub's data.
model:
  extends: seir
  start: 2024-09-29                 # the Sunday that begins week 40, when surveillance starts
  parameters: {R0: 1.25, i0: 0.0003, beta: R0 * gamma, sigma: 1/2, gamma: 1/2.5}
  compartments: {S: N - E - I, E: 0.8 * i0 * N, I: i0 * N}
method: laplace
draws: 500
options: {method: rk4, dt: 1}
estimate:
  R0:
    prior: {distribution: lognorm, s: 0.2, scale: 1.22}
    walk: {every: 7, sd: s, persistence: 0.7, mean: 1.22}
  s: {prior: {distribution: lognorm, s: 0.4, scale: 0.1}}
  i0: {between: [0, 0.05], prior: {distribution: lognorm, s: 1.5, scale: 0.0003}}
  admitted: {between: [0, 1], prior: {distribution: lognorm, s: 0.5, scale: 0.004}}
  k: {prior: {distribution: lognorm, s: 1, scale: 30}}
data: {file: admissions.csv, time: date, dates: sunday-weeks, from: 2024-10-01, vintage: as_of}
each: {file: locations.csv, key: location, set: {N: population}}
series:
  admissions:
    column: value
    incidence: onset
    reporting: admitted
    noise: negative-binomial
    dispersion: k
forecast: {ahead: 4, hub: {target: wk inc flu hosp}}
backtest: {as_of: all}
