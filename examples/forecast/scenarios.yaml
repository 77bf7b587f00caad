# After the fit: compartmental study examples/forecast/scenarios.yaml --out scenarios
name: what closing would do
description: >
  Outbreaks from the fitted posterior, with and without six weeks of measures. Each runs from the
  start, so unlike the forecast it does not pass through the cases that were seen.

model: fitted/model.yaml
backend: ssa
options: {runs: 5}
seed: 1
sample: {from: fitted, draws: 200, resume: false}

scenarios:
  no measures: {}
  closure:
    interventions:
      closure: {from: 2030-04-08, to: 2030-05-20, scale: {R0: 0.6}}

series:
  cases: {incidence: onset, every: 7, reporting: reported}
