"""V of a form plant, and its balance: the forms, tested with the fields themselves."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from femctrl.expressions.calculus import derivative, from_powers
from femctrl.expressions.operations import STEPS
from femctrl.expressions.tree import ONE, ZERO, Node, names_of, total, variable, walk
from femctrl.model.answers.energy import Assumed, Balance, Energy, Power
from femctrl.model.domain.scope import BOUNDARY, over
from femctrl.model.forms.rows import integrated

if TYPE_CHECKING:
    from femctrl.model.forms.equations import FormEquations


class FormEnergy(Energy):
    def __init__(self, equations: "FormEquations") -> None:
        super().__init__(equations.V, 0, equations.inputs[0])
        self._equations = equations

    @cached_property
    def balance(self) -> Balance | None:
        """There is none unless the forms in V are symmetric and do not change with time."""
        equations = self._equations
        if not equations.model.has_symmetric_energy:
            return None
        axes = equations.domain.axes
        integrands = equations.model.stored_power()
        power = ZERO
        for field in equations.form_fields:
            if field.test in equations.model.moving:
                inside, on_boundary = field.forces.tested_with(field.test, axes)
                held = variable(field.test) * equations.reaction_on_boundary(field)
                driven = equations.on_actuator if field is equations.fields[0] else ZERO
                integrands.append((inside, on_boundary + (1 - driven) * held))
                power += driven * held
        G = from_powers(np.array(equations.closure.power or [0.0]), equations.actuator.value)
        of_states = total(variable(name) * equations.rates[name] for name in equations.declared.parts.states)
        return Balance(integrated(integrands) - G + of_states, G, over(BOUNDARY, power), ZERO, ONE, ZERO)

    @cached_property
    def affine_rate(self) -> Node | None:
        """That is where v stands linearly in the forms, and in no given value."""
        equations = self._equations
        given = [tree for field in equations.fields for tree in field.boundaries.values()]
        if self.balance is None or self.input in names_of(given):
            return None
        forces = [tree for field in equations.form_fields for tree in field.forces.trees]
        slopes = [derivative(tree, variable(self.input)) for tree in (*forces, *equations.rates.values())]
        has_jumps = any(each.op in STEPS and self.input in each.names for each in walk(forces))
        is_affine = self.input not in names_of(slopes) and not has_jumps
        drives_algebraic = any(
            self.input in names_of(field.forces.trees) for field in equations.form_fields if field.is_elliptic
        )
        return self.balance.phi if is_affine and not drives_algebraic and self.input in self.balance.phi.names else None

    def polynomial_balance(self) -> None:
        equations = self._equations
        self.required_balance()
        if not equations.actuator.sets_value:
            raise ValueError(
                "the universal law needs a scalar first field, of first order in time, with a boundary on which "
                "u = v g for a fixed shape g; try LQR or a formula"
            )
        name = equations.inputs[0]
        own = [equations.fields[0].boundaries[boundary] for boundary in equations.actuated]
        for key, tree in equations.written.coefficients.items():
            if name in tree.names and tree not in own:
                raise ValueError(f"the universal law needs {name} in u = v g alone, but it stands in {key} too")

    def power(self, value: Callable[[Node], float], slope: float, assumed: Assumed) -> Power:
        equations = self._equations
        if not equations.closure.power or equations.actuator_shape is None:
            raise ValueError(
                "a form does not show the G in dV/dt = Φ + β v + G(v); give it as UniversalLaw(plant, G=...)"
            )
        coefficients = np.array(equations.closure.power)
        coefficients[1] += value(self._weighted_flux)
        return Power(coefficients, value(self._mean_diffusion))

    @cached_property
    def _weighted_flux(self) -> Node:
        equations = self._equations
        return over(
            BOUNDARY, equations.reaction_on_boundary(equations.form_fields[0]) * (equations.actuator_shape or 0)
        )

    @cached_property
    def _mean_diffusion(self) -> Node:
        diffusion = self._equations.fields[0].diffusion
        where = self._equations.on_actuator
        return over(BOUNDARY, where * diffusion) / over(BOUNDARY, where) if diffusion.value is None else diffusion

    def phi_under(self, diffusion: float) -> Node:
        raise ValueError("assumed_diffusion is for a typed plant; a form does not say which of its terms that is")
