description: Weekly COVID-19 deaths in Germany (Robert Koch-Institut), with a weekly transmission rate.
model:
  name: seir_deaths
  start: 2020-03-09
  parameters: {N: 83e6, i0: 1e4, beta: 0.5}
  compartments: {S: N - 2 * i0, E: i0, I: i0, H: 0}
  reactions:
    infection: S -> E @ beta * S * I / N
    onset: E -> I @ E / 3
    removal: I -> 0.01 H @ I / 5
    death: H -> @ H / 14
  stages: {death: 2}
method: posterior
estimate:
  beta:
    prior: {distribution: lognorm, s: 0.5, scale: 0.5}
    walk: {every: 7, sd: s}
  s: {prior: {distribution: halfnorm, scale: 0.3}}
  i0: {prior: {distribution: lognorm, s: 1.5, scale: 1e4}}
  phi: {prior: {distribution: lognorm, s: 1, scale: 30}}
data:
  file: rki_deaths_by_age_iso_weeks.csv
  where: {Altersgruppe: 00+}
  time: Datum
  to: 2021-W09
series:
  Todesfaelle: {incidence: death, noise: negative-binomial, dispersion: phi}
