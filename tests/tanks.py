"""A system with no mesh, and just enough of a back end to run it.

It is four tanks in a row, of which the first is held at the input's level.

    level′ = −K level + (inflow, 0, 0, 0),    level[0] = v.

Its field is not called u, and it has no energy balance. y is the four levels, the inflow, and then the scalars.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

import femctrl as fc
from femctrl.expressions.program import values_of
from femctrl.expressions.tree import rate_of, variable
from femctrl.model.energy import Actuator
from femctrl.model.equations import WeakEquations
from femctrl.model.features import CoefficientFeatures
from femctrl.model.line.scope import LineScope
from femctrl.model.loop import Closure, LoopParser
from femctrl.model.parts import Parts
from femctrl.model.weak import FieldEquation
from femctrl.system.adaptivity import Adaptivity
from femctrl.system.backend import Opening
from femctrl.system.consistency import InstantConstraints
from femctrl.system.initial import with_initial_states
from femctrl.system.pencil import Pencil, sparse_factors
from femctrl.system.system import FieldTransport, State, StepValues

K = np.array([[1.0, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 2, -1], [0, 0, -1, 2]])
WEIGHTS = np.ones(4)


def front_end(declared, closure):
    parser = LoopParser(declared, closure)
    scope = LineScope(declared.domain, parser.vocabulary(["level"]), None, True)
    loop, _ = parser.parse(scope, scope.integral(variable("level") ** 2), lambda parts: [])
    level = FieldEquation(
        name="level", test="level", key="plant", source=-rate_of("level"), fluxes=(variable("level_x"),)
    )
    fields = {"fields": [level], "components": {"level": ("level",)}}
    return WeakEquations(**vars(loop), **fields, actuator=Actuator(), front_end=front_end, has_balance=False)


def tank_equations(**closure):
    parts = Parts("plant", outputs={"stock": "integral(level)"})
    return front_end(
        fc.Plant(1, domain=(0, 3)).declaration._replace(parts=parts, main="level", table={}), Closure(**closure)
    )


class Tanks:
    dimension = degree = 1
    dofs = 4
    length = 3.0
    sizes = np.ones(3)
    points = vertices = np.arange(4.0)[:, None]


class Levels(NamedTuple):
    u: np.ndarray
    space: Tanks = Tanks()

    def at(self, points):
        return np.interp(points[0], np.arange(4.0), self.u)

    def peak(self):
        return abs(self.u).max(), float(abs(self.u).argmax())


class TankLayout:
    first_scalar = 5
    unknowns = 4

    def __init__(self, names):
        self.places = self.named = {name: k for k, name in enumerate(names, 5)}
        self.slices = {"level": slice(0, 4)} | {name: slice(k, k + 1) for name, k in self.places.items()}
        self.blocks = [self.slices["level"]]
        self.fluxes = np.array([4])
        self.size = 5 + len(names)


class TankSystem:
    space = Tanks()
    constraints = InstantConstraints()
    volume = 4.0
    dense_limit = 100
    inputs = slice(-1, None)

    def __init__(self, equations):
        self.equations = equations
        self.layout = TankLayout(equations.scalars.names)
        self.is_closed = equations.scalars.is_closed

    def under(self, equations):
        return TankSystem(equations)

    def scalars(self, trees, times, states, rates=None):
        rates = 0 * states if rates is None else rates
        known = {"t": times[:, None], "level": states[:, :4], "x": np.arange(4.0), "@cells": WEIGHTS[:, None]}
        for name, place in self.layout.places.items():
            known |= {name: states[:, [place]], f"{name}'": rates[:, [place]]}
        values = values_of(trees, known)
        return np.hstack([np.empty((len(times), 0)), *(values[tree] + 0 * times[:, None] for tree in trees)])

    def value(self, tree, t, y):
        return self.scalars([tree], np.array([t]), y[None]).item()

    def residual(self, times, states, rates, scalars=None):
        scalars = scalars or self.equations.scalars
        residual = 0 * states
        residual[:, :4] = -states[:, :4] @ K - rates[:, :4]
        residual[:, 0] += states[:, 4]
        residual[:, 4] = self.scalars(self.equations.law.values, times, states)[:, 0] - states[:, 0]
        residual[:, 5 : 5 + len(scalars.solved)] = self.scalars(scalars.residuals(), times, states, rates)
        return residual

    def pencil(self, t, y, laws, rate=None):
        """By differences, which are exact for linear laws."""
        scalars, unit = self.equations.scalars_under(laws), np.eye(len(y))
        times, states = np.full(len(y), t), np.tile(y, (len(y), 1))
        here = self.residual(times, states, 0 * unit, scalars)
        M = here - self.residual(times, states, unit, scalars)
        J = self.residual(times, states + unit, 0 * unit, scalars) - here
        return split(M.T, J.T, len(scalars.names))

    def factorise(self, t, state, rate, shifts):
        return sparse_factors(
            self.pencil(t, state, self.equations.law.formulas if self.is_closed else ()), shifts, len(state)
        )

    def read_step(self, scalars, coefficients, step):
        residual = self.residual(step.times[:1], step.states[:1], step.rates[:1])[0]
        return StepValues(residual, self.scalars(scalars, step.times, step.states, step.rates), [])

    def field(self, y, name):
        return Levels(y[:4])

    def transport(self, t, y):
        return [FieldTransport(np.ones(3), np.zeros(3), np.ones(3), 0.0, 2, 1.0)]

    def crossing_time(self, t, y):
        return 0.5

    def interpolate(self, rows, old):
        return rows


class TankBackend:
    """All that a run needs. Its mesh is fixed, so it takes the trivial adaptivity."""

    dimension = 1

    def values_in_a_frame(self, equations, degree):
        return 4

    def open(self, equations, settings, data, horizon, first_stop):
        system = TankSystem(equations)
        y = np.zeros(system.layout.size)
        y[:4] = data["level"](np.arange(4.0))
        state = with_initial_states(State(system, 0.0, y), {})
        features = CoefficientFeatures(equations, {}, {"x": (), "t": ()})
        return Opening(Adaptivity(system, settings), state, state, np.zeros(3), system, features)


def split(M, J, scalars):
    inner = slice(-scalars)
    border = slice(-scalars, None)
    blocks = sparse.csr_array(M[inner, inner]), sparse.csr_array(J[inner, inner])
    states = int(np.count_nonzero(M.diagonal()[border]))
    order = np.arange(len(M) - scalars)
    return Pencil(*blocks, J[inner, border].T, J[border, inner], J[border, border], scalars, states, order)
