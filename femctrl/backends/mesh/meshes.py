"""Refinements of any mesh for steady states, spectra and designs."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from femctrl.backends.mesh.assembly.layout import first_space
from femctrl.backends.mesh.assembly.system import MeshState, MeshSystem, layout_key
from femctrl.backends.mesh.data import projected_state, require_points_inside
from femctrl.backends.mesh.elements.roots import RootMesh
from femctrl.backends.mesh.elements.space import MeshSpace
from femctrl.backends.mesh.indicator import indicator_of
from femctrl.backends.mesh.quadrature import QuadratureCheck
from femctrl.backends.mesh.refiner import Refiner, target_for_sum, whole_halvings
from femctrl.backends.mesh.storage import lagrange_space
from femctrl.base.types import TINY, Array
from femctrl.expressions.peaks import peak_boxes
from femctrl.expressions.tree import Node, walk
from femctrl.model.domain import POINT, over, point_named
from femctrl.model.equations import WeakEquations
from femctrl.system.backend import InitialData, Needs
from femctrl.system.field import Field, Frame
from femctrl.system.settings import Settings
from femctrl.system.system import State, at_rest

_FOR_SPECTRA = {1: 5_000, 2: 80_000, 3: 30_000}  # the most unknowns, by dimension
_QUICK = 0.25  # of those for spectra, when a run is only judged
_OF_QUADRATURE = 1e-4  # the relative error of the integrals on the first mesh
_FOR_QUADRATURE = 0.06  # of the unknowns for spectra, that this may take
_GAIN = 2.5  # the least by which a level lowers the error in energy, so that its change measures the error before it


class RefinedMeshes:
    """``settings`` has the elements' degree."""

    def __init__(self, roots: RootMesh, settings: Settings) -> None:
        self._roots = roots
        self._settings = settings
        self._degree = settings.degree

    def _first_unknowns(self, equations: WeakEquations) -> float:
        return self._roots.unknowns(self._degree) * len(equations.fields)

    def _system(self, equations: WeakEquations, degree: int) -> MeshSystem:
        own = equations
        self._roots.require_affordable(degree, len(own.fields))
        space = first_space(own, self._roots, degree)
        return MeshSystem(own, space, self._settings.linear_solver)

    def coarsest(self, equations: WeakEquations) -> MeshSystem:
        """On a large first mesh it has a lower degree, so that the mesh's own has something to be compared with."""
        is_large = self._first_unknowns(equations) > _QUICK * _FOR_SPECTRA[self._roots.dimension]
        degree = min(self._degree, 2) if self._settings.max_degree else self._degree - is_large
        system = self._system(
            equations, self._degree if equations.elements else max(degree - is_large * (degree == self._degree), 1)
        )
        own = system.equations
        peaks = peak_boxes([*own.written.coefficients.values(), *own.law.formulas], own.domain.ranges)
        refiner = Refiner(self._settings, system.values_per_node).with_pins(peaks.boxes)
        if (space := refiner.pinned(system.space)) not in (None, system.space):
            system = system.on(space or system.space)
        require_points_inside(system)
        check = QuadratureCheck(system)
        while finer := refiner.finer(system.space, check.miss(_small_state(system), (), _OF_QUADRATURE).ratios):
            if finer.dofs * len(own.fields) > _FOR_QUADRATURE * _FOR_SPECTRA[finer.dimension]:
                break
            system = system.on(finer)
        return system

    def most_unknowns(self, equations: WeakEquations, is_quick: bool) -> int:
        most = _FOR_SPECTRA[self._roots.dimension]
        first = self._first_unknowns(equations)
        affordable = self._roots.most_unknowns(self._degree + 1)
        return int(max(most * _QUICK, 1.1 * first) if is_quick else max(most, 1.1 * first, min(9 * first, affordable)))

    def first_level(self, state: MeshState, most_unknowns: int) -> MeshSystem:
        return self.coarsest(state.system.equations)

    def finer(self, system: MeshSystem, needs: Needs[MeshSystem] | None) -> tuple[MeshSystem, bool]:
        """The mesh is refined where the steady state, the modes and the responses need it, or its degree is raised."""
        dimension = self._roots.dimension
        space = system.space
        highest = max(self._settings.max_degree or 0, self._degree)
        may_rise = not system.equations.elements
        halvings = np.full(space.elements, dimension)
        if needs and space.degree >= self._degree:
            gain = _GAIN * (needs.excess**0.5 if needs.excess < np.inf else 1)
            errors = self.errors(needs) if needs.errors is None else needs.errors
            halvings = np.max([needs.is_coarse * dimension, *(_halvings(space, each, gain) for each in errors)], axis=0)
        growth = (2.0**halvings).mean()
        is_too_large = self.unknowns(system) * growth > _FOR_SPECTRA[dimension] and space.degree == self._degree
        is_smooth = np.median(halvings) > 0 and not (needs and needs.is_coarse.any())
        if may_rise and (space.degree < self._degree or (is_too_large and growth > 2)):
            return system.on(MeshSpace(space.tree, space.degree + 1)), True
        if may_rise and is_smooth and space.degree < highest:
            return system.on(MeshSpace(space.tree, min(space.degree + 1 + bool(needs), highest))), True
        if halvings.min() or not halvings.any() or growth > 2 ** (dimension - 0.5) or not space.shape.is_simplex:
            return system.refined(dimension), True
        return system.refined(np.maximum(halvings, dimension * _is_at_a_sensor(system))), False

    def errors(self, needs: Needs[MeshSystem]) -> Array:
        steady = needs.steady
        errors = [np.maximum(_errors_of_state(steady), _errors_of(steady, needs.modes))]
        if len(needs.responses):
            errors.append(_errors_of(steady, needs.responses))
        return steady.system.space.sizes ** (self._roots.dimension / 2 - 1) * np.array(errors)

    def unknowns(self, system: MeshSystem) -> int:
        return system.layout.corrections.start

    def transfer(self, state: MeshState, system: MeshSystem) -> MeshState:
        """Interpolation to a coarser mesh would change the fields' integrals, which a projection keeps."""
        return projected_state(state, system) if state.y.any() else at_rest(system, state.t)

    def quick(self, state: MeshState) -> MeshState:
        return state

    def restore(self, equations: WeakEquations, frame: Frame, scalars: Mapping[str, float], slope: float) -> MeshState:
        system = MeshSystem(equations, lagrange_space(frame), self._settings.linear_solver)
        return State(system, frame.t, system.vector(frame.fields, scalars))

    def guess(self, system: MeshSystem, data: InitialData) -> Array:
        y = np.zeros(system.layout.size)
        for name, function in data.items():
            y[system.layout.slices[name]] = function(*system.layout.spaces[name].points.T)
        return y

    def gains(self, state: MeshState, row: Array, is_smoothed: bool) -> tuple[dict[str, Field], dict[str, float]]:
        system = state.system
        slices = system.layout.slices
        fields: dict[str, Field] = {
            field.name: system.represented(field.name, row[slices[field.name]], field.home)
            for field in system.equations.fields
            if not field.is_multiplier
        }
        return fields, {name: float(row[slices[name]][0]) for name in system.equations.rates}

    def alike(self, system: MeshSystem | None, equations: WeakEquations) -> MeshSystem | None:
        is_alike = (
            system and system.space.tree.roots is self._roots and layout_key(system.equations) == layout_key(equations)
        )
        return system.under(equations) if system and is_alike else None

    def quadratic_forms(self, system: MeshSystem, integral: Node, lifting: Array) -> list[tuple[Node, Array]] | None:
        if integral.op != "integral":
            return None
        regions = system.regions
        region = integral.args[1].data
        forms = []
        pairs: dict[Node, dict[tuple[str, str], Node]] = {}
        for each in regions.products(region, integral.args[0]):
            names = each.readings
            if names is None or len(names) > 2 or any(name.endswith("'") for name in names):
                return None
            if len(names) == 2:
                pairs.setdefault(each.scalar, {})[names[0], names[1]] = each.coefficient
            elif names:
                forms.append((each.scalar, lifting @ regions.vector(region, names[0], each.coefficient)))
            else:
                forms.append((each.scalar, np.array(system.value(over(region, each.coefficient), 0.0, lifting[0]))))
        for scalar, own in pairs.items():
            for factor, matrix in (regions.matrix(region, kind) for kind in regions.by_kinds(own)):
                forms.append((scalar, factor * lifting @ (matrix @ lifting.T)))
        return forms

    def energy_matrix(self, system: MeshSystem) -> sparse.csr_array:
        equations = system.equations
        is_state = np.zeros(system.layout.size)
        is_state[[system.layout.places[name] for name in equations.declared.parts.states]] = 1
        scaled = [system.regions.matrix(region, pairs) for region, pairs in equations.energy.pairs.items() if pairs]
        return sum((factor * matrix for factor, matrix in scaled), sparse.diags_array(is_state).tocsr())


def _halvings(space: MeshSpace, errors: Array, gain: float) -> Array:
    """Return how often to halve each cell, so that the whole error falls by the gain."""
    if not np.isfinite(errors).all():  # they show nothing, and an unchanged mesh would seem to have converged
        return np.full(len(errors), space.dimension)
    return whole_halvings(space, (errors + TINY) / target_for_sum(space, errors + TINY, gain))


def _is_at_a_sensor(system: MeshSystem) -> Array:
    """Return whether each cell lies at a point that is read. Unless it is divided, two meshes agree there by chance."""
    space = system.space
    regions = {
        each.args[1].data for each in walk(system.equations.written.everything.values()) if each.op == "integral"
    }
    cells = [space.locate(point_named(region))[0][0] for region in regions if region.startswith(POINT)]
    return np.isin(space.connectivity, space.connectivity[cells]).sum(axis=1) > 0


def _small_state(system: MeshSystem) -> MeshState:
    """Return one with small constant fields, at which the linear part of each coefficient shows."""
    y = np.zeros(system.layout.size)
    y[: system.layout.corrections.start] = 1e-3
    return State(system, 0.0, y)


def _largest(steady: MeshState, y: Array) -> float:
    """Return the largest value of any field in a vector, a pressure apart."""
    names = steady.system.equations.names
    return float((steady.sizes(y) * names.is_weighed)[: len(names.fields)].max())


def _errors_of_state(steady: MeshState) -> Array:
    """Return each cell's largest relative error."""
    size = _largest(steady, steady.y)
    return indicator_of(steady.system).of_combination(steady.t, steady.y[None], np.ones(1)).max(axis=0) / (
        size or np.inf
    )


def _errors_of(steady: MeshState, modes: Array) -> Array:
    """Return each cell's largest relative error in these small changes of a state."""
    indicator = indicator_of(steady.system)
    errors = np.zeros(len(steady.system.space.sizes))
    step = 1e-5 * (_largest(steady, steady.y) or 1e-2)
    for mode in modes:
        scale = step / (_largest(steady, mode) or np.inf)
        for part in (mode.real, mode.imag) if mode.imag.any() else (mode.real,):
            states = steady.y + np.outer([0, scale], part)
            of_mode = indicator.of_combination(steady.t, states, np.array([-1, 1]) / step)
            errors = np.maximum(errors, of_mode.max(axis=0))
    return errors
