format: 1
model:
  name: decay
  parameters: {k: 0.3, alarms: 0}
  compartments: {X: 60}
  reactions:
    death: X -> @ k * X
  stages: {death: 2}
  events:
    alarm: {when: X <= 45, set: {alarms: alarms + 1}}
backend: ssa
particles: 300
method: posterior
ess: 50
seed: 1
estimate: {k: [0.1, 0.6]}
data: filtered_deaths.csv
series:
  deaths: {incidence: death, noise: none}
