"""Random epidemics in which features meet, each with an independent twin.

A `Design` is a choice from each of the tables below. `model` writes it as a model file, in one of
several styles. The twin computes it straight from the choices, with no code of the package.
"""

import itertools
import json
import math
import random
import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, stats
from scipy.integrate import solve_ivp

UNTIL = 3
BETA = 2.5
CONTACTS = {1: [[1.0]], 2: [[1.0, 0.5], [0.25, 1.5]]}
SUSCEPTIBLE, INFECTED = {1: [6], 2: [3, 2]}, {1: [2], 2: [1, 1]}
"""By number of groups, in units of `n` people."""

# Each formula stands beside its twin. `i` and `r` are all the infected and recovered, in units.
BEHAVIOURS = {
    "1": lambda i, r: 1,
    "1 / (1 + I / (4 * n))": lambda i, r: 1 / (1 + i / 4),
    "min(1, 2.25 * n / (I + n / 100))": lambda i, r: min(1, 2.25 / (i + 0.01)),
    "if(R < 2 * n, 1, 0.4)": lambda i, r: 1 if r < 2 else 0.4,
    "if(I < 2.2 * n, 1, 0.2)": lambda i, r: 1 if i < 2.2 else 0.2,
}
SEASONS = {
    "1": lambda t: 1,
    "(1 + 0.8 * sin(3 * t))": lambda t: 1 + 0.8 * math.sin(3 * t),
    "(0.3 + max(0, t - 1))": lambda t: 0.3 + max(0, t - 1),
    "abs(t - 1.25)": lambda t: abs(t - 1.25),
    "if(0.25 <= t < 0.375, 5, 0.7)": lambda t: 5 if 0.25 <= t < 0.375 else 0.7,
}
TRIGGERS = {
    None: lambda i, r, cases: False,
    "R >= 2 * n": lambda i, r, cases: r >= 2,
    "R == 2 * n": lambda i, r, cases: r >= 2,
    "R >= 2 * n and R <= 2 * n + 0.5": lambda i, r, cases: r >= 2,
    "I > 2.1 * n": lambda i, r, cases: i > 2.1,
    "CASES >= 2 * n": lambda i, r, cases: cases >= 2,
}
RESPONSES = {"event": None, "lasting": {}, "stop": {"stop": "R >= 3 * n"}, "to": {"to": 1.75}}
"""What a trigger sets off: an event, or an intervention with these further keys."""
EVENTS = {
    None: ((), {}),
    "faster": ([0.75], {"at": 0.75, "set": {"gamma": 1.5}}),
    "arrivals": ([0.5], {"at": 0.5, "set": {"S[g]": "S[g] + n"}}),
    "vaccinate": (
        [0.5, 1.25],
        {"at": 0.5, "every": 0.75, "until": 1.25, "move": "S[g] -> V", "share": 0.25},
    ),
    "isolate": ([1], {"at": 1, "move": "I[g] -> V", "share": 0.5}),
    "seed": ([1.5], {"at": 1.5, "move": "-> I[g]", "count": "n"}),
}
LOCKDOWN = (0.625, 1.75)
STOPS = sorted({0.25, 0.375, 1.25, *LOCKDOWN, *(t for ts, _ in EVENTS.values() for t in ts), UNTIL})
STYLES = ("plain", "split", "reordered", "renamed")
RENAMED = {"S": "lambda", "I": "β", "R": "on", "V": "E"}


@dataclass(frozen=True)
class Design:
    groups: int
    stages: int
    behaviour: str
    season: str
    trigger: str | None
    """When it turns true, `beta` falls to 0.3 of its value, until any end of the `response`."""
    event: str | None
    lockdown: bool
    """An intervention that halves `beta`."""
    survival: float
    """Below 1, recovery is a fractional split."""
    response: str
    beta: float = BETA

    @classmethod
    def draw(cls, seed):
        pick = random.Random(seed).choice
        tables = ([1, 2], [1, 2], BEHAVIOURS, SEASONS, [None, *TRIGGERS], EVENTS)
        tables += ([True, False], [1, 1, 0.75], RESPONSES)
        return cls(*(pick(list(table)) for table in tables))

    def whole(self):
        return replace(self, survival=1)

    def model(self, n, style="plain"):
        """The model file for `n` people to a unit.

        Beside the `STYLES`, there is "clocked": the season reads a continuous compartment that
        flows at the rate 1, and not the time. In "tabled", the contacts and the strata of events
        are the rows of tables.
        """
        season = re.sub(r"\bt\b", "clock", self.season) if style == "clocked" else self.season
        names = RENAMED if style == "renamed" else {name: name for name in "SIRV"}
        factors = ["beta", "S[g]", "sum(C[g, h] * I[h] for h in group)", "1 / (8 * n)"]
        factors += [f"({self.behaviour})", season]
        if style == "tabled":
            factors[2] = "sum(k.rate * I[k.other] for k in contacts if k.own == g)"
        products = "R[g]" if self.survival == 1 else f"{self.survival} R[g] + {1 - self.survival} V"
        rules = {
            "infection": ("S[g] -> I[g]", factors),
            "recovery": (f"I[g] -> {products}", ["gamma", "I[g]"]),
        }
        reactions = {}
        for name, (change, terms) in rules.items():
            rate = " * ".join(terms[::-1] if style == "reordered" else terms)
            shares = {"": "0.3 * ", "2": "0.7 * "} if style == "split" else {"": ""}
            for suffix, share in shares.items():
                reactions[f"{name}{suffix}[g in group]"] = f"{change} @ {share}{rate}"
        events, interventions = {}, {}
        if self.trigger:
            when = self.trigger.replace("CASES", "infection" + " + infection2" * (style == "split"))
            if (keys := RESPONSES[self.response]) is None:
                events["act"] = {"when": when, "once": True, "set": {"beta": "0.3 * beta"}}
            else:
                interventions["act"] = {"when": when, "scale": {"beta": 0.3}} | keys
        if self.lockdown:
            start, end = LOCKDOWN
            interventions["lockdown"] = {"from": start, "to": end, "scale": {"beta": 0.5}}
        if self.event:
            events[self.event + "[g in group]" * (self.event != "faster")] = EVENTS[self.event][1]
        sections = {
            "compartments": {
                "S[group]": [n * count for count in SUSCEPTIBLE[self.groups]],
                "I[group]": [n * count for count in INFECTED[self.groups]],
                "R[group]": 0,
                "V": 0,
            },
            "reactions": reactions,
            "events": events,
            "interventions": interventions,
        }
        if style == "clocked":
            sections["compartments"]["clock"] = 0
            sections["reactions"]["tick"] = "-> clock @ 1"
            sections["continuous"] = ["clock"]
        if style == "reordered":
            sections = {key: dict(reversed(entries.items())) for key, entries in sections.items()}
        contacts = CONTACTS[self.groups]
        dimensions = {"group": ["a", "b"][: self.groups]}
        if style == "tabled":
            dimensions |= _tables(dimensions["group"], contacts)
            sections["events"] = _over_rows(events)
        return _renamed(sections | {"infected": ["I"]}, names) | {
            "dimensions": dimensions,
            "parameters": {"n": n, "beta": self.beta, "gamma": 0.75, "C[group, group]": contacts},
            "stages": {key.split("[")[0]: self.stages for key in reactions if "recovery" in key},
            "until": UNTIL,
        }


def _tables(labels, contacts):
    own, other = np.repeat(labels, len(labels)).tolist(), labels * len(labels)
    columns = {"own": own, "other": other, "rate": np.ravel(contacts).tolist()}
    return {
        "contacts": {"rows": {"columns": columns}},
        "listed": {"rows": {"columns": {"label": labels}}},
    }


def _over_rows(events):
    """The events with each stratum as a row."""
    found = {}
    for key, event in events.items():
        if "[g in group]" in key:
            key = key.replace("[g in group]", "[k in listed]")
            event = json.loads(json.dumps(event).replace("[g]", "[k.label]"))
        found[key] = event
    return found


def _renamed(value, names):
    if isinstance(value, dict):
        return {_renamed(key, names): _renamed(item, names) for key, item in value.items()}
    if isinstance(value, list):
        return [_renamed(item, names) for item in value]
    return value.translate(str.maketrans(names)) if isinstance(value, str) else value


class Twin:
    """A state is a tuple: S of each group, I of each group and stage, and then the five below."""

    R, V, CASES, RESPONSE, GAMMA = range(-5, 0)
    WAITING, IN_FORCE, OVER = range(3)

    def __init__(self, design):
        self.design, groups, stages = design, design.groups, design.stages
        self.s = list(range(groups))
        self.i = [[groups + g * stages + k for k in range(stages)] for g in range(groups)]
        infected = [count * (k == 0) for count in INFECTED[groups] for k in range(stages)]
        self.start = (*SUSCEPTIBLE[groups], *infected, 0, 0, 0, 0, 0.75)

    def infected(self, state):
        return sum(state[slot] for slots in self.i for slot in slots)

    def summary(self, state):
        return [sum(state[g] for g in self.s), self.infected(state), state[self.R]]

    def of_time(self, t):
        """What multiplies each rate of infection."""
        locked = self.design.lockdown and LOCKDOWN[0] <= t < LOCKDOWN[1]
        return SEASONS[self.design.season](t) * (0.5 if locked else 1)

    def reactions(self, state):
        """Each as (whether it is an infection, its rate but for `of_time`, its changes)."""
        design = self.design
        beta = design.beta * (0.3 if state[self.RESPONSE] == self.IN_FORCE else 1) / 8
        beta *= BEHAVIOURS[design.behaviour](self.infected(state), state[self.R])
        cases = [sum(state[slot] for slot in slots) for slots in self.i]
        for g, slots in enumerate(self.i):
            force = sum(c * i for c, i in zip(CONTACTS[design.groups][g], cases, strict=True))
            yield True, beta * state[g] * force, {g: -1, slots[0]: 1, self.CASES: 1}
            ends = [{slot: 1} for slot in slots[1:]]
            ends.append({self.R: design.survival, self.V: 1 - design.survival})
            for slot, end in zip(slots, ends, strict=True):
                yield False, design.stages * state[self.GAMMA] * state[slot], {slot: -1} | end

    def changed(self, state, changes):
        """The state after some changes, and after the trigger that they may turn."""
        state = list(state)
        for slot, change in changes.items():
            state[slot] += change
        if TRIGGERS[self.design.trigger](self.infected(state), state[self.R], state[self.CASES]):
            state[self.RESPONSE] = max(state[self.RESPONSE], self.IN_FORCE)
        if self.design.response == "stop" and state[self.R] >= 3:
            state[self.RESPONSE] = self.OVER
        return tuple(state)

    def at_time(self, state, t):
        """The state after a response that ends at this time."""
        ends = t == RESPONSES["to"]["to"] and self.design.response == "to"
        return self.changed(
            state, {self.RESPONSE: self.OVER - state[self.RESPONSE]} if ends else {}
        )

    def event(self):
        """What the timed event adds for certain, the slots that it thins, and by what share."""
        return {
            "faster": ({self.GAMMA: 0.75}, [], 0),
            "arrivals": (dict.fromkeys(self.s, 1), [], 0),
            "vaccinate": ({}, self.s, 0.25),
            "isolate": ({}, [slot for slots in self.i for slot in slots], 0.5),
            "seed": ({slots[0]: 1 for slots in self.i}, [], 0),
        }[self.design.event]

    def large_population(self, steps_a_unit=2048):
        """S, I and R at the horizon, in units: the ODE by the midpoint rule with short steps.

        Where a rate switches, its error is of the order of one step.
        """
        state, dt = self.start, 1 / steps_a_unit

        def flow(state, t, span):
            changes = dict.fromkeys(range(-5, len(state) - 5), 0.0)
            for infects, rate, change in self.reactions(state):
                for slot, size in change.items():
                    changes[slot] += size * span * rate * (self.of_time(t) if infects else 1)
            return changes

        for step in range(UNTIL * steps_a_unit):
            middle = self.changed(state, flow(state, (step + 0.25) * dt, dt / 2))
            state = self.changed(state, flow(middle, (step + 0.5) * dt, dt))
            state = self.at_time(state, (step + 1) * dt)
            if (step + 1) * dt in EVENTS[self.design.event][0]:
                added, thinned, share = self.event()
                state = self.changed(state, added | {k: -share * state[k] for k in thinned})
        return np.array(self.summary(state))

    def small_population(self):
        """The laws of S, I and R at the horizon for one person to a unit: the master equation."""
        law = self._advanced({self.start: 1.0}, 0, UNTIL)
        counts = np.array([self.summary(state) for state in law]).astype(int)
        return [np.bincount(column, list(law.values())) for column in counts.T]

    def likelihood(self, times, ill, cases):
        """Of Poisson counts, with means of a half more than those ill, and of the new cases."""
        law, now = {self.start: 1.0}, 0
        for t, seen in zip(times, zip(ill, cases, strict=True), strict=True):
            weighed = Counter()
            for before in {state[self.CASES] for state in law}:
                part = {state: mass for state, mass in law.items() if state[self.CASES] == before}
                after = self._advanced(part, now, t)
                means = [(self.infected(state), state[self.CASES] - before) for state in after]
                weights = stats.poisson.pmf(seen, np.add(means, [0.5, 0])).prod(axis=1)
                weighed.update(dict(zip(after, weights * list(after.values()), strict=True)))
            law, now = +weighed, t
        return law.total()

    def _advanced(self, law, now, until):
        for stop in [stop for stop in STOPS if now < stop <= until]:
            evolved, law, now = self._evolved(law, now, stop), Counter(), stop
            for state, mass in evolved.items():
                law[self.at_time(state, stop)] += mass
            if stop in EVENTS[self.design.event][0]:
                law = self._after_event(law)
        return law

    def _evolved(self, law, start, stop):
        states, entries = list(law), {True: [], False: []}
        row = {state: k for k, state in enumerate(states)}
        for here, state in enumerate(states):  # the list grows as states are found
            for infects, rate, changes in self.reactions(state):
                if rate > 0:
                    after = self.changed(state, changes | {self.V: 0})
                    if after not in row:
                        row[after] = len(states)
                        states.append(after)
                    entries[infects] += [(rate, row[after], here), (-rate, here, here)]
        infection, rest = (_matrix(entries[kind], len(states)) for kind in (True, False))

        def slope(t, mass):
            return self.of_time(min(t, stop - 1e-12)) * (infection @ mass) + rest @ mass

        mass = [law.get(state, 0) for state in states]
        mass = solve_ivp(slope, (start, stop), mass, rtol=1e-9, atol=1e-12).y[:, -1]
        return dict(zip(states, np.maximum(mass, 0), strict=True))

    def _after_event(self, law):
        (added, thinned, share), after = self.event(), {}
        chances = stats.binom.pmf(np.arange(9)[:, None], np.arange(9), share)
        for state, mass in law.items():
            for moved in itertools.product(*(range(state[slot] + 1) for slot in thinned)):
                pairs = list(zip(thinned, moved, strict=True))
                chance = math.prod(chances[count, state[slot]] for slot, count in pairs)
                new = self.changed(state, added | {slot: -count for slot, count in pairs})
                after[new] = after.get(new, 0) + mass * chance
        return after


def _matrix(entries, size):
    values, rows, columns = zip(*entries, (0, 0, 0), strict=True)
    return sparse.csr_array((values, (rows, columns)), (size, size))
