"""The layout of a block of runs in vector lanes, and the tables that the kernels follow.

One flat array has a row for each quantity, and a lane for each run. It starts with the rows of the
samplers, then has those below, and ends with the model's, which are `StepPlan.stride` apart.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartmental import CompartmentalError
from compartmental.native import Discontinuities, Integers, Record, System
from compartmental.native._bundled import SAME_STEP_END, VECTOR_WIDTH, run_rows
from compartmental.plugin import Network
from compartmental_plugins.chain_binomial.inlining import inlined_rates
from compartmental_plugins.chain_binomial.options import ChainBinomialOptions
from compartmental_plugins.chain_binomial.sampler_rows import LANES, ROW, SAMPLER_ROWS, STREAM

_ROWS = range(SAMPLER_ROWS, SAMPLER_ROWS + 16 * LANES + 1, LANES)
TIME, NEXT, READ, LENGTH, LIVE = _ROWS[:5]
"""The times at which the step starts, ends and reads its rates; the step's length, or 0 if nothing
can happen in it; and a flag that is 1 until the run is over."""
STOP, OUTPUT, TARGET, SHOWN = _ROWS[5:9]
"""The time of the next event or jump; the time of the next output; the earlier of those two, at
which a step is cut; and the number of outputs so far."""
PEAK, PEAK_TIME, DURATION, EVENTS, LARGEST, INFECTED, TOTAL, MODEL = _ROWS[9:]
_MOST_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class StepPlan(Record):
    dt: float
    """0 for the default."""
    reads_start: bool
    early: float
    """How long before its time an output is taken. Where nothing splits a step, an output inside
    one shows the state at its start."""
    has_stops: bool
    """Whether any event or jump in time needs a run to stop."""
    is_watched: bool
    """Whether each step needs the run's complete frame: for triggers, or to choose its length."""
    can_idle: bool
    """Whether rates that are all 0 stay so until the next stop."""
    max_events: float
    max_steps: int

    channels: Integers
    """The sources, then the exits of each state."""
    starts: Integers
    """Where each state's exits start in `channels`, and where the last end."""
    infected: Integers
    guarded: Integers
    """The channels whose rate as written might not be 0 without their reactants."""
    noise_slots: Integers
    noise_of: Integers
    """For each channel, its place in `noise_slots`, or -1."""

    rates_loop: int
    """The address of `inlined_rates`, or 0 if the rates come from each run's frame."""
    input_slots: Integers
    """The slots of a frame that the loop reads. The first `n_tables` of them are tables."""
    n_tables: int

    lanes: int
    stride: int
    """A little over the runs in a block, so that one lane's numbers spread over the cache."""
    counts: int
    rates: int
    inputs: int
    sums: int
    size: int
    """Where each kind of the model's rows starts, after the states; and where the last ends. The
    rates are followed by the intensities of noise."""

    cells: Integers
    columns: Integers
    """What a lane takes from a row of `Runs`: where each number is in the one and in the other."""
    n_changing: int
    """How many of those, from the first, a step can change."""
    n_columns: int
    """How far into a row they reach."""


def make_plan(network: Network, system: System, options: ChainBinomialOptions) -> StepPlan:
    reads_start = options.read_time == "start"
    dt = options.dt
    channels, starts = exits_of(network)
    noise_slots = [each.slot for each in network.noise]
    noise_of = np.full(network.n_channels, -1)
    for number, each in enumerate(network.noise):
        noise_of[each.channels] = number
    loop, inputs, n_tables = inlined_rates(network, noise_slots) if dt else (0, [], 0)
    n_rates = network.n_channels + len(noise_slots)
    most_exits = np.diff(starts).max(initial=0)
    rows = np.cumsum([network.n_states, network.n_channels, n_rates, len(inputs), most_exits])
    lanes = min(
        max(_MOST_CELLS // (rows[-1] + system.compact_size) & -VECTOR_WIDTH, VECTOR_WIDTH), LANES
    )
    has_time = "time" in network.features or bool(len(system.timed))
    moves_alone = system.drifts or Discontinuities.of(network).stops_follow_state
    counts, rates, first_input, sums, size = (MODEL + (lanes + VECTOR_WIDTH) * rows).tolist()
    stride = lanes + VECTOR_WIDTH
    frame = run_rows.HEADER + network.n_channels
    changing = [
        (TIME, frame),
        *zip((PEAK, PEAK_TIME, DURATION), range(run_rows.PEAK, run_rows.DURATION + 1), strict=True),
        *((STREAM + k * ROW, run_rows.STREAM + k) for k in range(4)),
        *((counts + k * stride, run_rows.HEADER + k) for k in range(network.n_channels)),
        *((MODEL + k * stride, frame + system.first_state + k) for k in range(network.n_states)),
    ]
    fixed = [(first_input + k * stride, frame + slot) for k, slot in enumerate(inputs)][n_tables:]
    cells, columns = np.array(changing + fixed).T.copy()
    return StepPlan(
        dt=dt or 0.0,
        reads_start=reads_start,
        early=(dt or 0.0) * (1 - SAME_STEP_END) if reads_start else 0.0,
        has_stops=bool(len(system.events)) or (has_time and not reads_start),
        is_watched="triggered-events" in network.features or not dt,
        can_idle=not (reads_start or moves_alone),
        max_events=options.max_events,
        max_steps=options.max_steps,
        channels=channels,
        starts=starts,
        infected=network.infected.nonzero()[0],
        guarded=np.diff(system.guarded[: network.n_channels + 1]).nonzero()[0],
        noise_slots=np.array(noise_slots, np.int64),
        noise_of=noise_of,
        rates_loop=loop,
        input_slots=np.array(inputs, np.int64),
        n_tables=n_tables,
        lanes=lanes,
        stride=stride,
        counts=counts,
        rates=rates,
        inputs=first_input,
        sums=sums,
        size=size,
        cells=cells,
        columns=columns,
        n_changing=len(changing),
        n_columns=int(columns.max()) + 1,
    )


def exits_of(network: Network) -> tuple[Integers, Integers]:
    """A channel is a source, or an exit from the one state that it lowers."""
    changes = network.stoichiometry.tocoo()
    states, channels = changes.row[changes.data < 0], changes.col[changes.data < 0]
    taken = np.bincount(channels, network.reactants.tocsr()[states, channels], network.n_channels)
    if len(several := np.flatnonzero(taken > 1)):
        name = network.labels.channel(int(several[0]))
        raise CompartmentalError(
            f"the backend 'chain-binomial' cannot honour reaction '{name}', "
            "which takes several individuals at once",
            "It moves each individual on its own. Use `tau-leap` or `ssa`.",
        )
    source = np.full(network.n_channels, -1)
    source[channels] = states
    order = np.argsort(source, kind="stable")
    return order, np.searchsorted(source[order], np.arange(network.n_states + 1))
