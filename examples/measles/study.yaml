model: model.yaml
scenarios:
  no action: {}
  isolation:
    interventions:
      isolate: {when: I >= 10, scale: {beta: 0.4}}
sweep:
  beta: [0.5, 0.7]
