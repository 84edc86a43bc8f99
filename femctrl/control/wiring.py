"""A controller joined to a plant: the equations that they make together."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from femctrl.base import checks
from femctrl.control.protocol import Controller, Formula, Law, Prescribed, joined
from femctrl.control.sampled import Hold, Sampled
from femctrl.control.statespace import LinearController, is_linear_system
from femctrl.expressions.kinds import has_extremes
from femctrl.expressions.tree import names_of
from femctrl.model.base import BasePlant
from femctrl.model.equations import WeakEquations
from femctrl.model.loop import Closure
from femctrl.model.parts import Parts, require_one_input


class Wiring(NamedTuple):
    """``function`` is the law of a continuous loop, where that is no expression."""

    equations: WeakEquations
    controller: Controller | None
    function: Controller | None


def wired(plant: BasePlant, given: object) -> Wiring:
    controller = normalised(plant, given)
    law = controller.law if isinstance(controller, Sampled) else controller
    parts = Parts("controller")
    formula = None
    power: tuple[float, ...] = ()
    is_open = law is None
    if isinstance(law, Law):
        parts = law.parts
        formula = law.expression
        power = law.power
        is_open = law.keys.get("law") == "none"
        law.require_fit(plant.extent)
        law.require_plant(plant)
        if law.keys.get("law") == "pid":
            require_one_input(plant.inputs, "the PID law")
        elif law.plant and len(law.plant.inputs) == 1:
            require_one_input(plant.inputs, "a law that was designed for another plant")
        designed_end = law.plant and law.plant.has_equations and law.plant.equations.actuator.end
        if designed_end and plant.equations.actuator.end not in (None, designed_end):
            raise ValueError(f"the law was designed for the {designed_end} end, but the plant has the other")
    continuous = not is_open and not isinstance(controller, Sampled)
    equations = plant.equations
    if isinstance(controller, Sampled) and not is_open:
        equations.require_feedback()
    if parts or formula is not None or continuous or power or not equations.is_whole:
        is_digital = isinstance(controller, Sampled) and not controller.options["continuous_states"]
        taps = frozenset(["readings"] * is_digital)
        equations = plant.equations_under(Closure(parts, formula, continuous, power=power, taps=taps))
    if isinstance(law, Prescribed) and not names_of(equations.law.formulas) <= {"t"}:
        raise ValueError("a prescribed value may use t, the parameters and the tables; feedback goes in a formula")
    if (
        isinstance(controller, Sampled)
        and controller.options["noise"]
        and not controller.noisy_outputs
        and (
            equations.delays
            or equations.names.algebraic
            or not all((field.diffuses or field.is_velocity) and not field.is_vector for field in equations.traits)
        )
    ):
        raise ValueError(
            "controller.noise is added to u, and needs scalar fields that diffuse, "
            "without delays, rates or elliptic fields; give it by output instead, as in noise = { far = 0.01 }"
        )
    if continuous and has_extremes(equations.law.formulas):
        raise ValueError("a law that reads a maximum or a minimum must be sampled; set controller.sample_period")
    for name in () if is_open else equations.names.unused_inputs:
        raise ValueError(
            f"controller.law gives {name}, but {name} stands nowhere in the plant; put it in "
            "plant.left, plant.right or plant.boundaries, a coefficient or a state's rate"
        )
    return Wiring(equations, controller, law if continuous and formula is None else None)


def normalised(plant: BasePlant, given: object) -> Controller | None:
    """A controller as ``simulate`` takes it, with what it leaves to the plant filled in."""
    if isinstance(given, Sampled):
        given.limits(plant.inputs)
        if isinstance(given.law, LinearController):
            return Sampled(given.law.joined_to(plant), given.period, alpha=given.alpha, **given.options)
        if (law := _by_name(plant, given.law)) is not given.law:
            return given.with_law(law)
        return given
    if isinstance(given, Mapping):
        return joined(given)
    if is_linear_system(given):
        given = LinearController(given)
    if isinstance(given, LinearController):
        given = given.joined_to(plant)
        if given.is_discrete and "sample_period" not in given.keys:
            raise ValueError("a discrete StateSpace needs its dt, or to be wrapped in Sampled")
    if isinstance(given, Law) and given.is_discrete:
        return Sampled(given, given.keys["sample_period"])
    if given is not None and (not callable(given) or isinstance(given, type | Hold)):
        raise ValueError(f"controller must be a law, a Sampled, a Prescribed or a function, not {checks.shown(given)}")
    return _by_name(plant, given)


def _by_name(plant: BasePlant, law: object) -> Any:
    """A formula's one argument may be named after an output or a state of the plant, which only now is known."""
    return law.taking({*plant.outputs, *plant.states}) if isinstance(law, Formula) else law
