# Two futures for the fitted epidemic. First: compartmental fit fit.yaml --out fitted
name: reopening
description: What follows the last report, with and without a reopening. The data are simulated.
model: fitted/model.yaml
sample: {from: fitted, resume: true, draws: 200}
options: {until: 2030-05-06}
scenarios:
  no change: {}
  reopening:
    interventions:
      reopened: {from: 2030-04-01, scale: {beta: 1.3}}
series:
  cases:
    incidence: onset
    reporting: 0.2
    delay: {distribution: gamma, mean: 3, sd: 1.5}
outcomes:
  ill_in_may: at(I, 2030-05-06)
