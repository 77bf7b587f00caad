parameters: {beta: 12/19, gamma: 2/19}
compartments: {S: 220, I: 1, R: 233}
reactions:
  infection: S -> I @ beta * S * I / N      # what changes @ total rate
  recovery: I -> R @ gamma * I
infected: [I]
until: 200
