"""A back end: the user's first mesh, and all that can be built on it."""

import os
from collections import deque
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from femctrl.base.types import Array, Entries, Section
from femctrl.expressions.function import Function
from femctrl.expressions.tree import Node
from femctrl.model.base import BasePlant
from femctrl.model.domain import NamedMesh
from femctrl.model.equations import WeakEquations
from femctrl.model.features import CoefficientFeatures
from femctrl.system.adaptivity import Adaptivity
from femctrl.system.field import Differentiable, Field, Frame
from femctrl.system.settings import Defaults, Settings
from femctrl.system.system import Own, State, System

if TYPE_CHECKING:
    import skfem

#: The initial data of each field, by name
InitialData: TypeAlias = Mapping[str, Function]


#: A mesh as users give it: a count of elements, a file, a ``skfem.Mesh``, or a line's nodes
MeshLike: TypeAlias = "int | str | os.PathLike[str] | skfem.Mesh | ArrayLike | NamedMesh | None"


class Opening(NamedTuple):
    """A run's first mesh and state."""

    adaptivity: Adaptivity
    #: The data, on a mesh that holds them
    data: State
    #: The same as they are to be measured and shown, and each cell's error there
    first: State
    errors: Array
    #: The system on which a continuous loop's equation is first solved
    loop_system: System
    #: The search of the coefficients, at the data's typical values
    features: CoefficientFeatures


class Resumption(NamedTuple):
    """Where an earlier run has left off. ``front`` is the time from which its errors counted in the mean."""

    frame: Frame
    scalars: Mapping[str, float]
    slope: float
    front: float | None = None


class Needs(NamedTuple, Generic[Own]):
    """What the next mesh of a spectrum must hold better. Modes and responses are rows of y."""

    steady: State[Own]
    #: The leading modes
    modes: Array
    #: The fields' responses to a feedback that is strong at high rates
    responses: Array
    #: For each cell, whether it is too large for a mode that could lead
    is_coarse: Array
    #: The factor by which the error is still too large, if that is known
    excess: float = float("inf")
    #: What ``Meshes.errors`` gives, if that is known
    errors: Array | None = None


class Meshes(Protocol[Own]):
    """The meshes on which steady states, spectra and designs are repeated until they settle."""

    def coarsest(self, equations: WeakEquations) -> Own:
        """Return a small system that sees every feature of the coefficients."""

    def most_unknowns(self, equations: WeakEquations, is_quick: bool) -> int:
        """Return the size up to which eigenvalues are found. ``is_quick`` is for judging a run."""

    def first_level(self, state: State[Own], most_unknowns: int) -> Own:
        """Return the first system of a series for the spectrum at this state."""

    def finer(self, system: Own, needs: Needs[Own] | None) -> tuple[Own, bool]:
        """Return a finer system, and whether it is finer everywhere, as it is without ``needs``."""

    def errors(self, needs: Needs[Own]) -> Array:
        """Return each cell's part of the relative error in the energy's norm, for each kind of need (rows).

        It is zero where that is not estimated.
        """
        return np.zeros((1, len(needs.is_coarse)))

    def unknowns(self, system: Own) -> int:
        """Return the size of a system, as ``most_unknowns`` counts it."""

    def transfer(self, state: State[Own], system: Own) -> State[Own]:
        """Return a state on another of these systems, with its conserved amounts."""

    def quick(self, state: State[Own]) -> State[Own]:
        """Return a state on a mesh that is small enough for its eigenvalues to be found quickly."""

    def restore(self, equations: WeakEquations, frame: Frame, scalars: Mapping[str, float], slope: float) -> State[Own]:
        """Return the state that a frame and its row of the history hold."""

    def guess(self, system: Own, data: InitialData) -> Array:
        """Return y with these fields interpolated."""

    def gains(self, state: State[Own], row: Array, is_smoothed: bool) -> tuple[dict[str, Field], dict[str, float]]:
        """Return a linear function of y as Σ ∫ gain · field + Σ gain · scalar."""

    def alike(self, system: Own | None, equations: WeakEquations) -> Own | None:
        """Return these equations on another run's mesh, with all that can be shared; or None if they do not fit it."""
        return None

    def quadratic_forms(self, system: Own, integral: Node, lifting: Array) -> list[tuple[Node, Array]] | None:
        """Return an integral as a sum of scalars times forms of degree 0, 1 or 2 in the factors of some vectors (rows).

        Return None if it is no such sum.
        """
        return None

    def energy_matrix(self, system: Own) -> "Array | sparse.csr_array":
        """Return the W of V = ½ yᵀ W y."""


@runtime_checkable
class WaveMeshes(Protocol[Own]):
    """What the spectrum of a loop with waves needs besides."""

    def uniform(self, equations: WeakEquations, elements: int, degree: int) -> Own: ...

    def slowest_frequency(self, state: State[Own], wavenumber: float) -> float:
        """Return that of the slowest wave with this wavenumber. Raises ``NoSpectrum`` if one stands still."""

    def most_radians(self, equations: WeakEquations) -> float:
        """Return how many radians of a wave along the domain a mesh can hold before rounding spoils it."""


class Backend(Protocol):
    """``mesh`` is the first mesh, as ``simulate`` takes it."""

    @property
    def dimension(self) -> int: ...

    @property
    def mesh(self) -> Array | NamedMesh: ...

    @property
    def defaults(self) -> Defaults: ...

    def settings(self, given: Section) -> Settings:
        """Return the settings of a run, with this mesh's defaults for those that are None."""

    def values_in_a_frame(self, equations: WeakEquations, degree: int) -> int:
        """Return the size of a frame on the first mesh. Refuses a mesh that is too large to solve on."""

    def open(
        self, equations: WeakEquations, settings: Settings, data: InitialData, horizon: float, first_stop: float
    ) -> Opening:
        """Fit the first mesh to the data of a run that is to reach ``horizon``."""

    def reopen(
        self, equations: WeakEquations, settings: Settings, earlier: Resumption, data: InitialData, horizon: float
    ) -> Opening:
        """The same from a frame of an earlier run. ``data`` has the fields that the frame lacks."""

    def meshes(self, settings: Settings | None = None) -> Meshes: ...

    def comparable(self, function: Function, t: float) -> Differentiable:
        """Return a function of the coordinates and t at one time, in a form that a field can be compared with."""

    def halved(self, times: int, equations: WeakEquations, degree: int) -> tuple[Array | NamedMesh, float]:
        """Return the mesh with every cell halved so often along each axis, and the size of its largest cell.

        Refuses one that is too large to solve these equations on.
        """

    def case_keys(self) -> Entries:
        """Return the ``mesh`` section of a case that makes this mesh."""

    def arrays(self, frames: Sequence[Frame], names: Sequence[str]) -> dict[str, Array]:
        """Return what a run folder stores of this mesh, and of these fields in the frames."""


class Shared(NamedTuple):
    """What the trials of a study have in common. ``assembled`` has a back end's matrices and factors, by mesh.

    ``models`` has the latest small models. ``settled`` has what the first trial has found on the mesh that it settled
    on, by its kind; or is None if each finds its own.
    """

    assembled: dict[Hashable, Any]
    models: deque[Any]
    settled: dict[type, Any] | None
    #: The case of the latest trial, with its plant and its back end
    latest: dict[Hashable, tuple[BasePlant, Backend]]


SHARED_MESHES = 12  # whose matrices and models a study keeps
SHARED: ContextVar[Shared | None] = ContextVar("shared", default=None)


@contextmanager
def sharing_work(keeps_mesh: bool = False) -> Iterator[None]:
    """Let the trials inside share all that they assemble and factorise alike.

    If it ``keeps_mesh``, linear runs and spectra take the mesh of the first trial, and the result must be checked
    afterwards.
    """
    outer = SHARED.get() or Shared({}, deque(maxlen=SHARED_MESHES), None, {})
    token = SHARED.set(outer._replace(settled={} if keeps_mesh else None))
    try:
        yield
    finally:
        SHARED.reset(token)
