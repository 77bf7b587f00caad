# After the fit: compartmental study examples/forecast/scenarios.yaml --out scenarios
name: what closing would do
description: >
  The fitted outbreak, continued from the last observation with and without six weeks of measures.

model: fitted/model.yaml
backend: ssa
options: {runs: 5}
seed: 1
sample: {from: fitted, draws: 200, resume: true}

scenarios:
  no measures: {}
  closure:
    interventions:
      closure: {from: 2030-04-08, to: 2030-05-20, scale: {R0: 0.6}}

series:
  cases: {incidence: onset, every: 7, reporting: reported}
