description: >-
  Weekly COVID-19 deaths in Germany by age (Robert Koch-Institut). All ages share one transmission rate, and
  their fatality ratios are partly pooled about the curve of Levin and others (2020). Deaths alone hardly
  determine the overall level of fatality, so the prior must. The shares and mean ages are rounded.
model:
  name: seir_deaths_by_age
  start: 2020-03-09
  dimensions: {age: [00-04, 05-14, 15-34, 35-59, 60-79, 80+]}
  parameters:
    N: 83e6
    i0: 1e4
    beta: 0.5
    share[age]: [0.05, 0.09, 0.23, 0.34, 0.22, 0.07]
    years[age]: [2, 10, 25, 47, 69, 85]
    usual[a in age]: 10 ^ (0.0524 * years[a] - 5.27)
  compartments: {S: N - 2 * i0, E: i0, I: i0, H: 0}
  reactions:
    infection: S -> E @ beta * S * I / N
    onset: E -> I @ E / 3
    removal: I -> H @ I / 5
    outcome: H -> @ H / 14
  stages: {outcome: 2}
method: posterior
estimate:
  beta:
    prior: {distribution: lognorm, s: 0.5, scale: 0.5}
    walk: {every: 7, sd: s}
  s: {prior: {distribution: halfnorm, scale: 0.3}}
  i0: {prior: {distribution: lognorm, s: 1.5, scale: 1e4}}
  phi: {prior: {distribution: lognorm, s: 1, scale: 30}}
  fatality[a in age]:
    between: [0, 1]
    prior: {distribution: lognorm, s: tau, scale: "mu * usual[a]"}
  mu: {prior: {distribution: lognorm, s: 0.2, scale: 1}}
  tau: {prior: {distribution: halfnorm, scale: 0.5}}
data:
  file: rki_deaths_by_age_iso_weeks.csv
  where: {Altersgruppe: [00-04, 05-14, 15-34, 35-59, 60-79, 80+]}
  time: Datum
  to: 2021-W09
series:
  Todesfaelle[a in age]:
    by: Altersgruppe
    incidence: outcome
    reporting: share[a] * fatality[a]
    noise: negative-binomial
    dispersion: phi
