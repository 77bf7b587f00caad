# The model and its values are those of Hartley, Morris and Smith (2006), PLoS Medicine 3: e7.
# Time is in days, and the bacteria are concentrations in the water, in cells per ml.
description: Cholera that spreads through water, where fresh bacteria are hyperinfectious.

parameters:
  population: 10_000
  drinking: 1.5/7           # exposures to the water per day
  dose: 1e6                 # the concentration of old bacteria that infects half of those exposed
  advantage: 700            # how many times more infectious fresh bacteria are
  shedding: 10
  gamma: 1/5
  mu: 1 / (30 * 365)

compartments: {S: population - 1, I: 1, R: 0, fresh: 0, old: 0}
continuous: [fresh, old]

variables:
  force: drinking * (old / (dose + old) + fresh / (dose / advantage + fresh))

reactions:
  infection: S -> I @ force * S
  recovery: I -> R @ gamma * I
  birth: -> S @ mu * population
  death[X in (S, I, R)]: X -> @ mu * X
  shed: -> fresh @ shedding * I
  fade: fresh -> old @ fresh * 24/5
  decay: old -> @ old / 30

infected: [I]
until: 200
