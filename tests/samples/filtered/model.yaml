# With the medians of `method: posterior`; fit.json says to what data.
format: 1
name: decay_fitted
parameters:
  k: 0.27120142843315775
  alarms: 0
compartments:
  X: 60
reactions:
  death: X -> @ k * X
events:
  alarm:
    when: X <= 45
    set:
      alarms: alarms + 1
stages:
  death: 2
until: 3
