# After Ross, House and Keeling (2010), PLoS ONE 5: e9666. Time is in infectious periods.
description: SIRS within and between households. H[s, i] is the share of them in each state.

dimensions:
  sus: &counts [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10]   # the susceptible members
  ill: *counts                                      # the infected members
parameters: {n: 10, within: 6, between: 1, gamma: 1, tau: 1, seed: 1e-8}

compartments:
  H[sus, ill]: (1 - seed) * (sus == 10 and ill == 0) + seed * (sus == 9 and ill == 1)
variables:
  prevalence: sum(number(i) * H[s, i] for s in sus for i in ill) / n
  force[i in ill]: within * number(i) / (n - 1) + between * prevalence

reactions:
  infection[s in sus, i in ill]: H[s, i] -> H[s - 1, i + 1] @ number(s) * force[i] * H[s, i]
  recovery[s in sus, i in ill]: H[s, i] -> H[s, i - 1] @ gamma * number(i) * H[s, i]
  waning[s in sus, i in ill]: H[s, i] -> H[s + 1, i] @ tau * max(n - number(s) - number(i), 0) * H[s, i]

until: 30
