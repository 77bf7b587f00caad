# A question from the exercise sheet of Nestor Caticha (2020). The sheet gives no costs, so all the
# figures under `parameters` are invented. They illustrate the method and describe no real disease.
name: reopening
description: >-
  Which distancing costs the fewest lives, when overfull hospitals and a stalled economy both kill?
  The costs are invented. Deaths are per 100,000 people.

model:
  extends: distancing
  parameters:
    beds: 20                  # cases that hospitals can treat at once, per 100 people
    fatality_treated: 0.005
    fatality_untreated: 0.04
    standstill_deaths: 10     # a day, per 100,000 people, if all contact stopped
  variables:
    untreated: max(0, I - beds)
    restriction: 1 - alpha / alpha_open
  until: 1500                 # long enough for any second wave to end

scenarios:
  no distancing: {alpha: 0.2}
  a strict year: {alpha: 0.1, t_open: 365}

outcomes:
  disease_deaths: >-
    1000 * integral(gamma * (fatality_treated * (I - untreated) + fatality_untreated * untreated))
  economic_deaths: integral(standstill_deaths * restriction ^ 2)
  deaths: disease_deaths + economic_deaths

find:
  best:
    vary: {alpha: [0.05, 0.2], t_open: [0, 365]}
    minimise: deaths
    scenario: a strict year
  within_capacity:            # the same, if nobody may go untreated
    vary: {alpha: [0.05, 0.2], t_open: [0, 365]}
    minimise: deaths
    subject_to: [max(I) <= beds]
    scenario: a strict year
