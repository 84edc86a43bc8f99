"""The line's meshes for steady states, spectra and designs."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from femctrl.backends.line.adapt.tree import Floor, Tree, with_nodes_at
from femctrl.backends.line.characteristics import speeds_inside
from femctrl.backends.line.elements.element import to_legendre
from femctrl.backends.line.elements.field import LineField
from femctrl.backends.line.elements.system import BandSystem, LineState, on_line
from femctrl.backends.line.opening import slope_unknown
from femctrl.backends.line.system import held_ends, line_system, transferred
from femctrl.base.types import Array
from femctrl.expressions.features import Features
from femctrl.expressions.tree import names_of
from femctrl.linear.model import NoSpectrum
from femctrl.model.equations import WeakEquations
from femctrl.model.features import CoefficientFeatures
from femctrl.model.line.equations import LineEquations
from femctrl.model.line.scope import at_end
from femctrl.system.backend import InitialData, Meshes, Needs
from femctrl.system.field import Field, Frame
from femctrl.system.system import State

_DEGREE = 6
_MOST_UNKNOWNS = 2500
_QUICK_UNKNOWNS = 700  # so that judging a run takes a second at most
_STANDING = 1e-3  # of the largest speed; a slower characteristic never arrives


def _features(equations: WeakEquations) -> Features:
    return CoefficientFeatures(equations, {}, {"x": (), "t": ()}).in_x((0.0, 1.0))


def design_system(equations: WeakEquations, elements: int, degree: int = _DEGREE, graded: bool = True) -> BandSystem:
    """Return a system whose mesh sees every feature of the coefficients, and at second order is finer at both ends."""
    own = on_line(equations)
    a, b = own.interval
    shares = np.linspace(0, 1, elements + 1)
    # Higher orders would get too stiff, and a wave needs the same size everywhere.
    if graded and not any(field.helper or field.is_wave for field in own.templates):
        shares = (1 - np.cos(np.pi * shares)) / 2
    found = _features(own)
    nodes = with_nodes_at(np.append(a + (b - a) * shares[:-1], b), found.breaks[:, 1], True)
    sizes = 32 / elements * np.diff(found.narrow)[:, 0]
    tree = Tree(nodes).refined(found.narrow.mean(axis=1), sizes, Floor(0, 0))
    return line_system(own, tree.nodes, degree)


class LineMeshes(Meshes[BandSystem]):
    """Each is finer than the last everywhere."""

    def coarsest(self, equations: WeakEquations) -> BandSystem:
        return design_system(equations, 4)

    def most_unknowns(self, equations: WeakEquations, is_quick: bool) -> int:
        """Coefficients with many kinks need a large mesh, whose eigenvalues are found by Krylov vectors."""
        if is_quick:
            return _QUICK_UNKNOWNS
        is_stiff = any(field.helper or field.is_wave for field in on_line(equations).templates)
        return max(_MOST_UNKNOWNS, 0 if is_stiff else 4 * self.coarsest(equations).layout.size)

    def first_level(self, state: LineState, most_unknowns: int) -> BandSystem:
        is_small = 3 * len(state.y) <= most_unknowns
        space = (state.system if is_small else _modest(state.system.equations)).space
        nodes = with_nodes_at(space.nodes, _features(state.system.equations).breaks[:, 1], False)
        return line_system(state.system.equations, nodes, max(space.degree, 4))

    def finer(self, system: BandSystem, needs: Needs[BandSystem] | None) -> tuple[BandSystem, bool]:
        """The degree is raised first, and then the elements are halved."""
        nodes = system.space.nodes
        degree = system.space.degree
        if degree <= _DEGREE:
            return line_system(system.equations, nodes, degree + 3), True
        return line_system(system.equations, np.sort(np.append(nodes, (nodes[1:] + nodes[:-1]) / 2)), degree), True

    def unknowns(self, system: BandSystem) -> int:
        return system.layout.size

    def transfer(self, state: LineState, system: BandSystem) -> LineState:
        return transferred(state, system)

    def quick(self, state: LineState) -> LineState:
        is_small = 3 * len(state.y) <= _QUICK_UNKNOWNS
        return state if is_small else state.interpolated(_modest(state.system.equations))

    def restore(self, equations: WeakEquations, frame: Frame, scalars: Mapping[str, float], slope: float) -> LineState:
        space = frame.field.space
        system = line_system(equations, space.vertices[:, 0], space.degree)
        fields = {name: LineField(system.space, frame.fields[name].u) for name in equations.names.fields}
        return State(system, frame.t, system.vector(fields, {**scalars, **slope_unknown(system.equations, slope)}))

    def guess(self, system: BandSystem, data: InitialData) -> Array:
        fields = {name: LineField(system.space, np.array(function(system.space.x))) for name, function in data.items()}
        return system.vector(fields, {})

    def gains(self, state: LineState, row: Array, is_smoothed: bool) -> tuple[dict[str, Field], dict[str, float]]:
        system = state.system
        slices = system.layout.slices
        fields = {name: system.represented(row[slices[name]]) for name in system.equations.names.fields}
        scalars = {name: float(row[slices[name]][0]) for name in system.equations.rates}
        if is_smoothed:
            fields, at_ends = _smoothed(fields, state)
            scalars |= at_ends
        return dict(fields), scalars

    def energy_matrix(self, system: BandSystem) -> Array:
        space = system.space
        layout = system.layout
        weights = (
            system.evaluate.x.reshape(space.elements, -1) ** system.equations.declared.radial * space.sizes[:, None]
        )
        local = (weights @ space.tables.products[0]).reshape(space.elements, space.degree + 1, -1)
        W = np.zeros((layout.size, layout.size))
        for field, index in zip(system.equations.fields, layout.index, strict=False):
            if field.of_plant:
                np.add.at(W, (index[:, :, None], index[:, None, :]), local)
        for name in system.equations.declared.parts.states:
            W[layout.places[name], layout.places[name]] = 1
        return W

    def uniform(self, equations: WeakEquations, elements: int, degree: int) -> BandSystem:
        return design_system(equations, elements, degree)

    def slowest_frequency(self, state: LineState, wavenumber: float) -> float:
        equations = state.system.equations
        found = []
        for moves, field in zip(state.transport(), equations.templates, strict=True):
            if field.is_velocity:
                found.append(moves._replace(speed=moves.speed.min()).frequency(wavenumber))
        if equations.characteristics.carried:
            speeds = abs(speeds_inside(state))
            if not speeds.min() > _STANDING * speeds.max():
                raise NoSpectrum(
                    "a characteristic stands still at the steady state, so the loop's spectrum is continuous"
                )
            found.append(speeds.min() * wavenumber)
        if not min(found) > 0:
            raise NoSpectrum("a string has no tension at the steady state, so the loop's spectrum is continuous")
        return float(min(found))

    def most_radians(self, equations: WeakEquations) -> float:
        """The matrices of a beam lose their digits on a fine mesh."""
        return 120.0 if any(field.helper for field in on_line(equations).templates) else 600.0


def _modest(equations: LineEquations) -> BandSystem:
    return design_system(equations, 24 // len(equations.templates) + 4)


def _smoothed(gains: Mapping[str, LineField], state: LineState) -> tuple[dict[str, LineField], dict[str, float]]:
    """Return the gains without the spikes that they have at some ends, and the gains on the values there.

    The true gain is not zero where v sets the value. A multiple of the lift, which the model cannot see, smooths it.
    Where an end's equation has the field's rate, the value there is a state, and has a gain of its own.
    """
    space = state.system.space
    held = held_ends(state)
    values = {name: gain.u for name, gain in gains.items()}
    at_ends = {}

    def share(name: str, side: int, spike: Array) -> float:
        top_mode = to_legendre(space.degree)[:, -1]
        return float((space.gather(values[name])[-side] @ top_mode) / (space.gather(spike)[-side] @ top_mode))

    for name, side in held:
        ends = [float(end == side) if (name, end) in held else None for end in (0, 1)]
        lift = space.solve_mass(np.zeros(space.dofs), ends)
        values[name] = values[name] - share(name, side, lift) * lift
    for field, side in product(state.system.equations.templates, (0, 1)):
        if at_end(field.rate, side).data in names_of(field.ends[side]):
            point = space.solve_mass(np.eye(1, space.dofs, side * (space.dofs - 1))[0], (None, None))
            at_ends[at_end(field.name, side).data] = gain = share(field.name, side, point)
            values[field.name] = values[field.name] - gain * point
    return {name: LineField(space, u) for name, u in values.items()}, at_ends
