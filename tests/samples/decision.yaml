format: 1
model:
  parameters: {k: 0.2}
  compartments: {X: 100}
  reactions:
    loss: X -> @ k * X
  until: 10
scenarios:
  slow: {}
  fast: {k: 0.4}
outcomes:
  cost: integral(exp(-0.1 * t) * rate(loss))
  removed: baseline(X_final) - X_final
find:
  best: {vary: {k: [0, 1]}, minimise: cost, subject_to: [X_final <= 20], scenario: fast}
economics: {cost: cost, effect: removed, threshold: 2}
