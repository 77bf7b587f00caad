# The structure follows the AuTuMN model of Trauer and others (2017), BMC Infectious Diseases 17: 546.
# All numbers are illustrative. Time is in years.
description: Tuberculosis by age and strain, with BCG at birth and three forms of disease.

extends:      # one strain in one age group
  dimensions: {vaccine: [none, bcg], form: [smear_positive, smear_negative, extrapulmonary]}
  parameters:
    {beta: 1.2, early: 1, settle: 4, late: 0.001, cure: 1.8, mu: 1/70, "risk[vaccine]": [1, 0.5],
     "share[form]": [0.5, 0.3, 0.2], "spread[form]": [1, 0.25, 0], cover: {times: [0, 30], values: [0, 0.99]}}
  compartments: {"S[vaccine]": [1e6, 0], E: 0, L: 0, "I[form]": 60, "T[form]": 0, R: 0}
  groups: {people: [S, E, L, I, T, R]}
  variables:
    force: beta * sum(spread[f] * (I[f] + 0.1 * T[f]) for f in form) / N
  reactions:
    birth[v in vaccine]: -> S[v] @ mu * N * if(v == bcg, cover, 1 - cover)
    infection[v in vaccine]: S[v] -> E @ risk[v] * force * S[v]
    reinfection: R -> E @ 0.5 * force * R
    containment: E -> L @ settle * E
    progression[f in form]: E -> I[f] @ share[f] * early * E
    reactivation[f in form]: L -> I[f] @ share[f] * late * L
    detection[f in form]: I[f] -> T[f] @ I[f]
    recovery[f in form]: T[f] -> R @ cure * T[f]
    death[X in people]: X -> @ mu * X

stratify:
  age: {labels: [0-4, 5-14, 15+], split: [0.1, 0.2, 0.7], entry: [1, 0, 0], mixing: [[4, 2, 6], [1, 9, 7], [1, 2, 12]]}
  strain: {labels: [sensitive, resistant], only: [E, L, I, T]}
parameters:
  {"early[age]": [2.4, 1, 0.1], "settle[age]": [4.4, 4.4, 2], "late[age]": [0, 0.0023, 0.0012], "up[age]": [1/5, 1/10, 0],
   "beta[strain]": [1.2, 0.96], "cure[strain]": [1.8, 0.5]}
compartments: {"I[form, age, strain]": 10}
reactions:
  ageing[X in people, a in age]: X[a] -> X[a + 1] @ up[a] * X[a]
  resistance[f in form, a in age]: T[f, a, sensitive] -> T[f, a, resistant] @ 0.02 * T[f, a, sensitive]

infected: [E, L, I, T]
until: 100
