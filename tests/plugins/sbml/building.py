"""Small SBML documents for tests, and libroadrunner's answers for them."""

from collections import defaultdict

import libsbml
import numpy as np
import roadrunner

roadrunner.Logger.disableLogging()

TIMES = np.linspace(0, 4, 17)
LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "assignmentRule": "Rules",
    "rateRule": "Rules",
    "algebraicRule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}
NAMESPACES = {(3, 2): "level3/version2/core", (3, 1): "level3/version1/core"}
NAMESPACES[2, 4] = "level2/version4"


def tag(name, inside="", /, **attributes):
    written = "".join(
        f' {key}="{str(value).lower() if isinstance(value, bool) else value}"'
        for key, value in attributes.items()
        if value is not None
    )
    return f"<{name}{written}>{inside}</{name}>"


def math(formula):
    """MathML for a formula in libsbml's syntax, or around MathML that is written out."""
    if formula.startswith("<"):
        return tag("math", formula, xmlns="http://www.w3.org/1998/Math/MathML")
    tree = libsbml.parseL3Formula(formula)
    assert tree is not None, formula
    return "".join(libsbml.writeMathMLToString(tree).splitlines()[1:])


def function(key, formula):
    return tag("functionDefinition", math(formula), id=key)


def compartment(key="C", size=2, constant=True, **more):
    return tag("compartment", id=key, size=size, constant=constant, **more)


def species(key, amount=None, **more):
    usual = {"compartment": "C", "hasOnlySubstanceUnits": False, "boundaryCondition": False}
    return tag("species", id=key, initialAmount=amount, **usual | {"constant": False} | more)


def parameter(key, value=None, constant=False):
    return tag("parameter", id=key, value=value, constant=constant)


def initial(key, formula):
    return tag("initialAssignment", math(formula), symbol=key)


def assign(key, formula):
    return tag("assignmentRule", math(formula), variable=key)


def rate(key, formula):
    return tag("rateRule", math(formula), variable=key)


def term(name, count=1, inside="", **more):
    more = {"constant": True} | more
    return tag("speciesReference", inside, species=name, stoichiometry=count, **more)


def reaction(key, left, right, law, local=None, reversible=False, **more):
    """A side is a list of ids or of `term`s."""
    inside = "".join(
        tag(name, "".join(each if each.startswith("<") else term(each) for each in side))
        for name, side in (("listOfReactants", left), ("listOfProducts", right))
        if side
    )
    listed = "".join(tag("localParameter", id=k, value=v) for k, v in (local or {}).items())
    listed = listed and tag("listOfLocalParameters", listed)
    inside += tag("kineticLaw", math(law) + listed) if law else ""
    return tag("reaction", inside, id=key, reversible=reversible, **more)


def event(key, when, changes, priority=None, delay=None, early=True, **trigger):
    inside = tag("trigger", math(when), **{"initialValue": True, "persistent": True} | trigger)
    inside += tag("priority", math(priority)) if priority else ""
    inside += tag("delay", math(delay)) if delay else ""
    listed = "".join(tag("eventAssignment", math(v), variable=k) for k, v in changes.items())
    inside += tag("listOfEventAssignments", listed)
    return tag("event", inside, id=key, useValuesFromTriggerTime=early)


def document(*elements, level=(3, 2), root="", **attributes):
    """Each element is on a line of its own."""
    lists = defaultdict(str)
    for kind, name in LISTS.items():
        for element in elements:
            if element.startswith((f"<{kind} ", f"<{kind}>")):
                lists[name] += f"\n{element}\n"
    body = "".join(tag(f"listOf{name}", inside) for name, inside in lists.items())
    head = f'xmlns="http://www.sbml.org/sbml/{NAMESPACES[level]}"'
    head += f' level="{level[0]}" version="{level[1]}" {root}'
    declaration = '<?xml version="1.0" encoding="UTF-8"?>'
    return f"{declaration}\n<sbml {head}>\n{tag('model', body, **attributes)}\n</sbml>\n"


def peer(text, ids, times=TIMES, values=None):
    """libroadrunner's value of each id, with species as amounts."""
    runner = roadrunner.RoadRunner(text)
    runner.integrator.relative_tolerance = 1e-11
    # With less, CVODE cannot pass a jump in a large flow into an empty compartment.
    largest = np.abs(runner.model.getFloatingSpeciesAmounts()).max(initial=0)
    runner.integrator.absolute_tolerance = max(1e-14, 1e-17 * largest)
    runner.integrator.maximum_num_steps = 10**6
    for key, value in (values or {}).items():
        runner[key] = value
    table = runner.simulate(times=[float(t) for t in times], selections=list(ids))
    return {key: np.array(table[:, k]) for k, key in enumerate(ids)}


def assert_close(ours, theirs, name="", rtol=1e-5):
    scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
    np.testing.assert_allclose(ours, theirs, rtol, 1e-7 * scale + 1e-12, err_msg=name)
