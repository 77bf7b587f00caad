"""The compiled network: all that a backend needs to know about a model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from compartmental.compiler import dependencies
from compartmental.compiler.codegen.formulas import Formulas, write_out
from compartmental.compiler.features import AnyFeature, features
from compartmental.compiler.frames import (
    initial_frames,
    merged,
    move_to_equilibrium,
    overrides_of,
    round_counts,
    values_with,
)
from compartmental.compiler.passes.desugaring import noise_intensity
from compartmental.compiler.passes.lowering import MOVED_IN, rate_block
from compartmental.compiler.passes.waiting_times import progress_reaction
from compartmental.compiler.program import Kind
from compartmental.compiler.settings import settings_at
from compartmental.compiler.structure import Structure
from compartmental.expressions.evaluation import Array
from compartmental.spec.definition import Definition
from compartmental.spec.expansion import parts
from compartmental.spec.model import Model, definition_of, with_trial_values
from compartmental.spec.values import Values


class RateNoise(NamedTuple):
    """Gamma white noise on one reaction. One draw serves all its channels."""

    slot: int
    """Where a frame holds the intensity σ."""
    channels: Array
    """The numbers of the reaction's channels."""


class Network:
    """A model as numbered states and channels. Get one from `compile_model`.

    A *state* is one compartment in one stratum and stage; a *channel* is one reaction in one
    stratum and stage. Methods take arrays whose last axis runs over them, and use NumPy alone.

    Args:
        model: The model.
        like: The network of a model that differs from this one only in `values`, each of which it
            `can_vary`. The two then share their compiled structure.
        values: What differs.
    """

    def __init__(
        self, model: Model, like: Network | None = None, values: Mapping[str, float] | None = None
    ) -> None:
        self.model = model
        self._structure: Structure = like._structure if like else Structure(definition_of(model))
        structure, program = self._structure, self._structure.program
        self.labels = structure.labels
        """Names of states and channels, and arrays by compartment and reaction."""
        self.state_slots, self.rate_slots = structure.states, program.span(Kind.RATE)
        self.setting_slots = program.span(Kind.SETTING)
        """Where a frame holds the parameters that events change."""
        self.n_states = self.state_slots.stop - self.state_slots.start
        self.n_channels = self.rate_slots.stop - self.rate_slots.start
        self.n_variables = sum(program.blocks[name].size for name in model.variables)
        self._given: dict[str, ArrayLike] = merged(like._given if like else {}, values or {})
        self._defaults: Values = (
            like._defaults if like else Values(structure.definition).compute(structure.constants)
        )
        self._values = values_with(structure, self._defaults, self._given)
        self._frame: Array = initial_frames(structure.lowered, self._values, 1)[0]

    @property
    def stoichiometry(self) -> sparse.csc_array:
        """States by channels: the change when a channel fires."""
        return self._structure.stoichiometry

    @property
    def reactants(self) -> sparse.csc_array:
        """States by channels: what a channel needs in order to fire."""
        return self._structure.sides.reactants

    @property
    def conservation_laws(self) -> sparse.csr_array:
        """A row for each of a basis of the integer sums of states that no channel changes."""
        return self._structure.conservation_laws

    @cached_property
    def infected(self) -> Array:
        """For each state, 1 if it counts as infected and 0 if not."""
        return self._structure.among(self.model.infected) * 1.0

    @cached_property
    def continuous(self) -> Array:
        """For each state, whether it is a real number that may be negative, and not a count."""
        return self._structure.among(self._structure.written.continuous)

    @property
    def counters(self) -> Array:
        """For each state, whether it holds no people, but the count of a reaction that a formula
        reads. Such a state has the name of its reaction, and is not among `model.compartments`."""
        return self._structure.counters

    @cached_property
    def noise(self) -> tuple[RateNoise, ...]:
        """The noise on each reaction that has any."""
        written, program, found = self._structure.written, self._structure.program, []
        for name in written.noise:
            own = parts(written, name)[0]
            blocks = map(rate_block, [*own, *map(progress_reaction, own)])
            slots = program.slots_of([block for block in blocks if block in program.blocks])
            slot = program.blocks[noise_intensity(name)].offset
            found.append(RateNoise(slot, slots - self.rate_slots.start))
        return tuple(found)

    @property
    def infections(self) -> Array:
        """For each channel, how much it raises the number infected (0 if it does not)."""
        return self._structure.infections

    @property
    def work(self) -> int:
        """About how many operations it takes to compute every rate once."""
        return self._structure.work

    @cached_property
    def computed_slots(self) -> Array:
        """The variables, rates and conditions that a run computes, each after its inputs."""
        program = self._structure.program
        return program.slots_of(list(dict.fromkeys(s.target.name for s in program.updates())))

    @cached_property
    def features(self) -> Mapping[AnyFeature, str]:
        """What the model asks of a backend, each with a description."""
        return features(self._structure.written, self._structure.lowered, self._values)

    @cached_property
    def reads(self) -> sparse.csr_array:
        """Slots by slots: whether the row is computed from the column, which is not a constant."""
        return dependencies.reads(self._structure.program, self._frame)

    @cached_property
    def influence(self) -> sparse.csc_array:
        """Channels by states: whether a channel's propensity depends on a state."""
        reached = dependencies.downstream(self.reads, self._structure.spread)
        return sparse.csc_array(reached[self.rate_slots] + (self._structure.sides.guards.T != 0))

    @cached_property
    def dependents(self) -> sparse.csc_array:
        """Slots by channels: the slots to compute again, in rising order, after a channel fires."""
        guards = self._structure.sides.guards
        guarded = sparse.coo_array((guards.T != 0) @ (self.stoichiometry != 0))
        found = dependencies.downstream(self.reads, self._structure.changes)
        places = (guarded.row + self.rate_slots.start, guarded.col)
        return (found + sparse.csc_array((guarded.data, places), found.shape)).sorted_indices()

    @cached_property
    def fan_out(self) -> float:
        """About how many `dependents` a channel has, from a sample: all of them may not fit."""
        sample = np.random.default_rng(0).permutation(self.n_channels)[:64]
        found = dependencies.downstream(self.reads, self._structure.changes[:, sample])
        return float(found.nnz / max(len(sample), 1))

    def can_vary(self, key: str) -> bool:
        """Tell whether `frames` can set a value.

        Args:
            key: A parameter, a compartment or one value of a table, as in `Model.with_values`.

        Returns:
            False for a whole table, for a value of a table of plain numbers, and for a parameter
            that follows something which changes during a run. Also for a stratum that a sparse
            parameter does not list, and for a parameter by which a filter removes channels.
        """
        return self._structure.target(key) is not None

    def initial(self, whole: bool = False) -> Array:
        """Give the state at time 0, before any event.

        Args:
            whole: Whether to round the counts, as a backend that counts individuals needs.

        Returns:
            The count of each state.
        """
        return self.frame(whole, compact=True)[self.state_slots]

    def frame(self, whole: bool = False, *, compact: bool = False) -> Array:
        """Make a frame at time 0: the vector that holds one run's values for the native kernels.

        Args:
            whole: Whether to round the counts, as a backend that counts individuals needs.
            compact: Whether to leave out the large constants, which end a frame.

        Returns:
            A new array with its constants and states set. `native.refresh` computes the rest.
        """
        frames = self._start[:, : self._structure.program.compact_size if compact else None].copy()
        if whole:
            round_counts(self._structure, frames)
        return np.asarray(frames[0])

    def frames(
        self, values: Mapping[str, ArrayLike], whole: bool = False, *, compact: bool = False
    ) -> Array:
        """Make the frames of many cases at once.

        Args:
            values: For keys that `can_vary`, one number for all cases or one for each.
            whole: Whether to round the counts, as a backend that counts individuals needs.
            compact: Whether to leave out the large constants, unless `values` changes any of them.
                Only a backend that declares `compact_frames` takes such frames.

        Returns:
            One row for each case: the frame of the model with those values.

        Raises:
            CompartmentalError: If any case has an invalid value, or no equilibrium to start at.
        """
        computed = values_with(self._structure, self._defaults, merged(self._given, values))
        count = max(map(np.size, values.values()), default=1)
        structure, width = self._structure, self._structure.program.size
        if compact and not any(map(structure.changes_shared, values)):
            width = structure.program.compact_size
        if structure.written.starts_at_equilibrium:  # the search needs the shared constants
            frames = self._started(initial_frames(structure.lowered, computed, count))
            frames = np.ascontiguousarray(frames[:, :width])
        else:
            frames = initial_frames(structure.lowered, computed, count, width)
        if whole:
            round_counts(self._structure, frames)
        return frames

    def moved_in(self, settings: Array) -> Array:
        """Count the cases that moves have brought, which are part of `final_size`.

        Args:
            settings: Values of `setting_slots` along the last axis.

        Returns:
            How many people events had by then moved into the infected compartments from outside.
        """
        if (block := self._structure.program.blocks.get(MOVED_IN)) is None:
            return np.zeros(settings.shape[:-1])
        return settings[..., block.offset - self.setting_slots.start]

    def rates(
        self,
        states: ArrayLike,
        t: ArrayLike = 0.0,
        frame: Array | None = None,
        settings: Array | None = None,
    ) -> Array:
        """Compute the rates as they are written.

        Args:
            states: One state, or an array of them.
            t: One time for all, or one for each state.
            frame: Gives the parameters; by default the model's own.
            settings: For each state, the values of `setting_slots`. By default they are as before
                any event, so no intervention is in force.

        Returns:
            The rate of each channel, along the last axis.
        """
        frame = self._frame if frame is None else frame
        return self._structure.rates.values(frame, t, states, settings, self._frame)

    def propensities(self, states: ArrayLike, t: ArrayLike = 0.0) -> Array:
        """Compute the rates for individuals, which are 0 without the reactants.

        Args:
            states: One state, or an array of them.
            t: One time for all, or one for each state.

        Returns:
            The propensity of each channel, along the last axis.

        Raises:
            CompartmentalError: If one is negative, infinite or NaN.
        """
        states = np.asarray(states)
        rates, needs = self.rates(states, t), self._structure.sides.guards.tocoo()
        for state, channel, count in zip(needs.row, needs.col, needs.data, strict=True):
            rates[..., channel][states[..., state] < count] = 0
        if len(bad := np.argwhere(~((rates >= 0) & (rates < np.inf)))):
            *case, channel = bad[0]
            time = np.broadcast_to(t, states.shape[:-1])[tuple(case)]
            raise self.labels.bad_rate(channel, rates[tuple(bad[0])], time, states[tuple(case)])
        return rates

    def rate_slopes(
        self,
        states: ArrayLike,
        t: ArrayLike = 0.0,
        by: ArrayLike | None = None,
        settings: Array | None = None,
    ) -> Array:
        """Compute the exact derivatives of the rates.

        Args:
            states: One state, or an array of them.
            t: One time for all, or one for each state.
            by: The numbers of the states to differentiate by; by default all.
            settings: For each state, the values of `setting_slots`. By default they are as before
                any event, so no intervention is in force.

        Returns:
            Channels by states, along the last two axes.
        """
        columns = np.arange(self.n_states) if by is None else np.asarray(by)
        return self._structure.rates.derivatives(self._frame, t, states, settings, columns)

    def settings_at(self, times: ArrayLike, in_force: Mapping[str, Array] | None = None) -> Array:
        """Follow the parameters that events and interventions change.

        Args:
            times: When to give them, each after the events of that time.
            in_force: For triggered interventions, by time and stratum, 1 where each is in force.

        Returns:
            Times by `setting_slots`.

        Raises:
            CompartmentalError: If they differ from path to path.
        """
        lowered, table = self._structure.lowered, self._structure.timetable
        times = np.array(times, float, ndmin=1)
        return settings_at(lowered, table, self._frame.copy(), times, in_force or {})

    def variables(
        self,
        states: ArrayLike,
        t: ArrayLike = 0.0,
        frames: Array | None = None,
        settings: Array | None = None,
    ) -> Array:
        """Compute the model's variables.

        Args:
            states: One state, or an array of them.
            t: One time for all, or one for each state.
            frames: Give the parameters: one for all states or one for each, or None for the
                model's.
            settings: For each state, the values of `setting_slots`. By default they are as before
                any event, so no intervention is in force.

        Returns:
            One variable after another along the last axis, which `labels.by_variable` splits.
        """
        frames = self._frame if frames is None else frames
        return self._structure.variables.values(frames, t, states, settings, self._frame)

    def formulas(self, whole: bool = True, folded: bool = True) -> Formulas:
        """Write every rate and trigger as a scalar formula. This is for a small `work` only.

        Args:
            whole: Whether to give propensities, for integer counts.
            folded: Whether to take the constants and conserved totals of this model as given. If
                not, every slot that is read and is no step is a slot of a frame.

        Returns:
            The formulas, in which the time, tables and settings are slots to be read.
        """
        return write_out(self._structure, self.frame(whole), whole, folded)

    @cached_property
    def _start(self) -> Array:
        frames = self._frame[None]
        return (
            self._started(frames.copy())
            if self._structure.written.starts_at_equilibrium
            else frames
        )

    def _started(self, frames: Array) -> Array:
        if self._structure.written.starts_at_equilibrium:
            move_to_equilibrium(self._structure, frames)
        return frames


def structure_of(network: Network) -> Structure:
    """The inside of a network, for the rest of this package."""
    return network._structure


def constant_slots(network: Network, width: int) -> Array:
    """The slots of the constants that the rates may read, in a frame of this length."""
    program = network._structure.program
    own = (b for b in program.of_kind(Kind.CONSTANT) if b.offset < width)
    return program.slots_of([b.name for b in own if not b.shared or b.name in program.live])


def written_frame(network: Network) -> Array:
    """The frame with the counts of the file, from which `initial: equilibrium` sets out."""
    return network._frame.copy()


def written_values(network: Network) -> Values:
    """The parameters and initial counts that `written_frame` holds, by name."""
    return network._values


def written_initial(network: Network) -> Array:
    return network._frame[network.state_slots].copy()


def fill_counters(network: Network, states: Array, counts_of: Callable[[str], Array]) -> None:
    """Set the states that count reactions. `counts_of` gives a reaction's, by row and stratum."""
    structure = network._structure
    for name in structure.written.reactions:
        own, axis = parts(structure.written, name)
        for member, part in enumerate(own):
            if part in structure.definition.compartments:
                counts = counts_of(name) if axis is None else counts_of(name).take(member, axis + 1)
                # Results add up the dimensions that only this member has, as formulas do.
                numbers = network.labels.state_numbers(part).reshape(*counts.shape[1:], -1)
                states[:, numbers] = 0
                states[:, numbers[..., 0]] = counts


def compile_model(model: Model) -> Network:
    """Compile a model. This is done once, and kept with it.

    Args:
        model: Any model.

    Returns:
        Its network.
    """
    if "_network" not in model.__dict__:
        model.__dict__["_network"] = Network(model)
    network: Network = model.__dict__["_network"]
    return network


def compile_with(model: Model, values: Mapping[str, float]) -> Network:
    """The network of `model.with_values(**values)`, sharing what it can with the model's own."""
    known, changed = compile_model(model), with_trial_values(model, values)
    if values and all(known.can_vary(key) and isinstance(v, Real) for key, v in values.items()):
        changed.__dict__["_network"] = Network(changed, known, values)
    return compile_model(changed)


def constants_with(model: Model, values: Mapping[str, ArrayLike], scope: Definition) -> Values:
    """The parameters and counts at time 0 in each case, unchecked, for formulas of `scope`."""
    structure = compile_model(model)._structure
    own = compile_model(model)._given
    overrides = overrides_of(structure, merged(own, values))
    known = Values(scope)
    known.update(Values(structure.definition).compute(structure.constants, overrides))
    return known


def without_equilibrium(network: Network) -> Network:
    """The network that seeks no steady state, for runs that are already under way. Seeking one is
    slow, and a model that has been changed since their start may have none."""
    definition = definition_of(network.model)
    if not definition.starts_at_equilibrium:
        return network
    return compile_model(Model(replace(definition, starts_at_equilibrium=False)))
