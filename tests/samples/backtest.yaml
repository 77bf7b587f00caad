description: Invented counts of two places, with their vintages.
model:
  start: 2024-12-01
  parameters: {k: 100}
  compartments: {X: 0}
  reactions: {case: -> X @ k}
method: laplace
draws: 500
estimate: {k: [10, 10000]}
data: {file: vintages.csv, dates: [year-first, sunday-weeks], vintage: as_of, empty: missing}
each: {key: location}
series:
  value: {incidence: case, noise: poisson}
forecast: {ahead: 2, hub: {target: cases}}
backtest: {as_of: all}
