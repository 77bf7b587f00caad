"""The part of a network that can influence an answer, and what its reactions imply about the end.

A *siphon* is a set of states that stays empty once it is empty. Those found here also stop every
infection, so the final size is known as soon as one of them is empty.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from compartmental import CompartmentalError
from compartmental.plugin import Network

Counts = NDArray[np.int64]
Flags = NDArray[np.bool_]


class DenseNetwork:
    """A network as small dense tables, each with a row for every channel."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.formulas = network.formulas()
        self.initial: Counts = network.initial(whole=True).astype(np.int64)
        self.infected: Flags = network.infected != 0
        self.cases = int(self.initial @ self.infected)
        self.changes: Counts = np.rint(network.stoichiometry.toarray().T).astype(np.int64)
        self.infections: Counts = np.maximum(self.changes @ self.infected, 0)
        self.reads: Flags = self._reads()
        self.live: Flags = ~self.silenced(np.zeros_like(self.infected))
        """False for a channel that the current values switch off. Generated code ignores this."""

    def silenced(self, empty: Flags, channels: Counts | None = None) -> Flags:
        """For some or all channels, whether it cannot fire while these states are empty."""
        first_state, first_rate = self.formulas.states.start, self.network.rate_slots.start
        bounds = self.formulas.ranges({first_state + k for k in empty.nonzero()[0].tolist()})
        asked = range(len(self.changes)) if channels is None else channels.tolist()
        return np.array([bounds(first_rate + channel) == (0, 0) for channel in asked], bool)

    def bad_rate(self, channels: Counts, kept: Flags, state: Counts) -> CompartmentalError:
        """The error for the worst of these channels, in a state where only `kept` is known."""
        network = self.network
        rates = network.rates(state)[channels]
        rates[((state < network.reactants.toarray()[:, channels].T) & kept).any(axis=1)] = 0
        worst = np.where(np.isfinite(rates), rates, -np.inf).argmin()
        if 0 <= rates[worst] < np.inf:
            worst = rates.argmax()
            rates[:] = np.inf  # each rate is finite, but their sum overflows
        (problem,) = network.labels.bad_rate(channels[worst], rates[worst], 0, state).problems
        known = kept.nonzero()[0]
        known = known[np.argsort(~self.reads[channels[worst], known], kind="stable")]
        where = ", ".join(f"{network.labels.state(k)} = {state[k]}" for k in sorted(known[:8]))
        if len(known) > 8:
            where += ", ..."
        message = problem.message.split(" at t = ")[0]  # a sweep has no time
        if where:
            message += f" where {where}"
        return CompartmentalError(message, problem.remedy, problem.place)

    def _reads(self) -> Flags:
        # `Network.influence` is too wide: it treats reading a conserved total as reading its terms.
        states = self.formulas.states
        through = {slot: {slot - states.start} for slot in states}
        for slot, formula in self.formulas.steps.items():
            through[slot] = set().union(*(through.get(read, ()) for read in formula.reads))
        reads = np.zeros(self.changes.shape, bool)
        for channel, row in enumerate(reads):
            row[list(through[self.network.rate_slots.start + channel])] = True
        return reads


@dataclass(frozen=True, eq=False)
class Chain:
    """A Markov chain on some of the states, which the others cannot influence."""

    structure: DenseNetwork
    kept: Flags
    moves: tuple[tuple[int, ...], ...]
    """The channels that matter, grouped by their effect on the kept states and on the size."""

    @property
    def channels(self) -> Counts:
        return np.array([channel for move in self.moves for channel in move], np.int64)

    @property
    def leaders(self) -> Counts:
        """One representative channel for each move."""
        return np.array([move[0] for move in self.moves], np.int64)

    @property
    def live(self) -> Flags:
        live = self.structure.live.tolist()
        return np.array([any(live[channel] for channel in move) for move in self.moves], bool)


def size_chain(structure: DenseNetwork) -> Chain:
    """The smallest chain that determines the infections."""
    return _closure(structure, np.zeros_like(structure.infected))


def duration_chain(structure: DenseNetwork) -> Chain:
    """The smallest chain that determines the number infected."""
    return _closure(structure, structure.infected)


def _closure(structure: DenseNetwork, kept: Flags) -> Chain:
    while True:
        matters = structure.changes[:, kept].any(axis=1) | (structure.infections > 0)
        wider = kept | structure.reads[matters].any(axis=0)
        if (wider == kept).all():
            break
        kept = wider
    effects = np.column_stack([structure.changes[:, kept], structure.infections])
    moves: dict[bytes, list[int]] = {}
    for channel in matters.nonzero()[0].tolist():
        moves.setdefault(effects[channel].tobytes(), []).append(channel)
    return Chain(structure, kept, tuple(map(tuple, moves.values())))


def ends_with_last_case(structure: DenseNetwork) -> bool:
    """Whether no infection can occur once nobody is infected."""
    return bool(structure.silenced(structure.infected, structure.infections.nonzero()[0]).all())


def siphons(chain: Chain) -> list[Flags]:
    """Up to two siphons: one where the infection has died out, one with nobody left to infect."""
    died_out = _grow(chain, chain.structure.infected & chain.kept, exhaust=False)
    exhausted = _grow(chain, np.zeros_like(chain.kept), exhaust=True)
    return [each for each in (died_out, exhausted) if each is not None]


def trap(structure: DenseNetwork) -> Flags:
    """Infected states that are never all empty again once one of them is occupied."""
    changes = structure.changes[structure.live]
    inside = structure.infected
    while (leaving := changes @ inside < 0).any():
        inside = inside & ~(changes[leaving] < 0).any(axis=0)
    return inside


def at_risk(chain: Chain) -> Flags | None:
    """The uninfected states whose sum bounds any further rise in the number infected.

    Returns None if there is no such bound, as with births.
    """
    changes = chain.structure.changes[chain.leaders] * chain.kept
    inside = chain.structure.infected
    while (entering := changes @ inside > 0).any():
        if ((wider := inside | (changes[entering] < 0).any(axis=0)) == inside).all():
            return None
        inside = wider
    return inside & ~chain.structure.infected


def has_cycles(chain: Chain, moves: Flags) -> bool:
    """False if each of these moves uses up a finite supply, and so must eventually stop."""
    changes = chain.structure.changes[chain.leaders[moves]][:, chain.kept]
    while (finite := (changes < 0) @ ~(changes > 0).any(axis=0)).any():
        changes = changes[~finite]
    return bool(len(changes))


def _grow(chain: Chain, empty: Flags, exhaust: bool) -> Flags | None:
    """Enlarge `empty` until it is a siphon, or return None if that is impossible.

    With `exhaust`, a channel is stopped by emptying the states that it takes from.
    """
    structure = chain.structure
    while True:
        feeds = (structure.changes[:, empty] > 0).any(axis=1)
        harmful = (feeds | (structure.infections > 0)).nonzero()[0]
        leaks = harmful[~structure.silenced(empty, harmful)]
        if not len(leaks):
            return empty
        wider = empty
        for channel in leaks[:, None]:
            used = structure.changes[channel[0]] < 0
            needed = (
                used if exhaust and used.any() else _silencing_states(structure, channel, wider)
            )
            if needed is None:
                return None
            wider = wider | (needed & chain.kept)
        if (wider == empty).all():
            return None
        empty = wider


def _silencing_states(structure: DenseNetwork, channel: Counts, empty: Flags) -> Flags | None:
    """A minimal set of states that stops a channel when empty, preferring the infectious ones."""
    needed = structure.reads[channel[0]] & ~empty
    if not structure.silenced(empty | needed, channel)[0]:
        return None
    changes = structure.changes
    unprompted = ~structure.silenced(np.ones_like(empty))
    fed = (changes[unprompted] > 0).sum(axis=0)
    drained = (changes[structure.live] < 0).sum(axis=0)
    lasting = (fed > 0) | (drained == 0)
    used = changes[channel[0]] < 0
    for state in sorted(needed.nonzero()[0], key=lambda k: (not lasting[k], not used[k])):
        needed[state] = False
        needed[state] = not structure.silenced(empty | needed, channel)[0]
    return needed
