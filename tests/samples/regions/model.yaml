# With the medians of `method: laplace`; fit.json says to what data.
format: 1
name: model_fitted
dimensions:
  region: [north, south, west]
parameters:
  N: 1000000
  R0:
    times: [0, 7, 14, 21, 28, 35, 42]
    values: [1.6112695105312294, 1.6198142437616665, 1.480616158761081, 1.0892849813289518, 0.8620729606314801, 0.8283202080708206, 0.8265103352566872]
    interpolate: step
  gamma: 0.25
  s: 0.2571796520388424
  rho[r in region]: [0.042886356908002105, 0.07312489810845738, 0.023648718814650763]
  mu: 0.04136730754366201
  tau: 0.5600089228665153
compartments:
  S: N - I
  I: 100
reactions:
  infection: S -> I @ R0 * gamma * S * I / N
  recovery: I -> @ gamma * I
until: 49
