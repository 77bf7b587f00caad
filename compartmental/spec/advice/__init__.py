"""Warnings about models that are valid but probably not what was meant."""

from compartmental.spec.advice import events, populations, rates, schedules, timing
from compartmental.spec.definition import Definition


def advise(definition: Definition) -> None:
    """Warn of each likely mistake in a definition that has been `expanded`."""
    rates.warn_of_rates_per_head(definition)
    rates.warn_of_instants(definition)
    rates.warn_of_stages_that_do_not_restart(definition)
    populations.warn_of_tallies_in_the_total(definition)
    populations.warn_of_infected_reservoirs(definition)
    populations.warn_of_gaps_in_the_infected(definition)
    events.warn_of_moving_baselines(definition)
    events.warn_of_strata_left_behind(definition)
    events.warn_of_lost_stages(definition)
    events.warn_of_strata_in_turn(definition)
    events.warn_of_wiped_measures(definition)
    timing.warn_of_timing(definition)
    schedules.warn_of_repeated_rows(definition)
