description: Invented numbers.
model:
  dimensions: {region: [north, south, west]}
  parameters: {N: 1e6, R0: 2, gamma: 0.25}
  compartments: {S: N - I, I: 100}
  reactions:
    infection: S -> I @ R0 * gamma * S * I / N
    recovery: I -> @ gamma * I
method: laplace
estimate:
  R0:
    prior: {distribution: lognorm, mean: 2, sd: 0.5}
    walk: {every: 7, sd: s}
  s: {prior: {distribution: halfnorm, scale: 0.3}}
  rho[r in region]: {between: [0, 1], prior: {distribution: lognorm, s: tau, scale: mu}}
  mu: {prior: {distribution: lognorm, s: 0.5, scale: 0.05}}
  tau: {prior: {distribution: halfnorm, scale: 0.5}}
data: regions.csv
series:
  cases[r in region]: {incidence: infection, reporting: "rho[r]", noise: negative-binomial, dispersion: 100}
forecast: {ahead: 2}
draws: 100
