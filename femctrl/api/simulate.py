"""The entry point: one plant, one controller, one run."""

import os
from collections.abc import Callable, Mapping, Sequence

from numpy.typing import ArrayLike

from femctrl.api.inputs import described_initial, first_mesh, initial_functions, one_mesh, started_at
from femctrl.api.run import Run
from femctrl.api.setup import Setup, drive
from femctrl.control.protocol import Controller
from femctrl.expressions.function import Given, InitialValue
from femctrl.model.base import BasePlant, required_plant
from femctrl.simulation.driver import Driver
from femctrl.simulation.schedule import Schedule
from femctrl.system.backend import MeshLike


def simulate(
    plant: BasePlant,
    initial: InitialValue,
    t_end: float,
    controller: Controller | None = None,
    *,
    tolerance: float | None = None,
    absolute_tolerance: float | Mapping[str, float] | None = None,
    times: Sequence[float] = (),
    frames: int | None = None,
    mesh: MeshLike = None,
    elements: int | None = None,
    nodes: ArrayLike | None = None,
    file: str | os.PathLike[str] | None = None,
    degree: int | None = None,
    adapt: bool = True,
    min_size: float | None = None,
    max_unknowns: int | None = None,
    max_degree: int | None = None,
    linear_solver: str = "auto",
    blow_up: float | None = None,
    step: float | None = None,
    stages: int | None = None,
    max_steps: int | None = None,
    x_breaks: Sequence[float] = (),
    t_breaks: Sequence[float] = (),
    alpha: Given | None = None,
    exact: Given | None = None,
    progress: Callable[[dict[str, float]], None] | None = None,
) -> Run:
    """Run a plant from ``initial`` until ``t_end``, or until its solution ends.

    Parameters
    ----------
    initial
        u₀: an expression in the coordinates, a number, a callable, or ``(basis, coefficients)`` in scikit-fem.
        For a vector it is a list of them. It may also be a table by field, or a steady state.
    controller
        None for v = 0, ``Prescribed``, ``Sampled``, or any other law, callable or ``StateSpace`` for a
        continuous loop.
    tolerance
        Error aimed at, in space and time, relative to the present size of each field and state.
        By default 1e-6 on a line, 1e-4 in 2D and 1e-3 in 3D.
    absolute_tolerance
        An error that is small enough whatever the size: a number, or a table by field and state.
    times, frames
        The field is stored at these times, and at about ``frames`` regular ones: 101 on a line, and otherwise 21.
    mesh
        The first and coarsest mesh: an element count, a file, a ``skfem.Mesh``, or a line's nodes.
    elements, nodes, file
        The same, under the names that a case has for it.
    degree, adapt, min_size
        The elements' degree, whether the mesh adapts, and the smallest size that it may use.
        The degree is by default 6 on a line. On a mesh it suits the cells, and rises while that pays.
    max_degree
        That up to which it may rise on a mesh. By default 8, unless ``degree`` is given.
    linear_solver
        ``"direct"`` or ``"iterative"`` on a mesh, in place of the choice by size.
    max_unknowns
        Beyond these a mesh is not refined, and the run is marked as not resolved: 200,000 in 2D and 150,000 in 3D.
    blow_up
        Stop when max |u| reaches this. By default a million times the data, raised while the growth is bounded.
    step, stages
        A fixed time step in place of error control, and the number of Radau stages.
    max_steps
        Attempted steps after which the solver gives up.
    x_breaks, t_breaks
        Where a Python function switches or has a narrow peak. Those of an expression are found.
    alpha
        The α against which the decay is checked. By default the controller's, or V.
    exact
        A known solution in the coordinates and ``t``, for ``run.errors``.
    progress
        Called with each row of the history as it is made.

    Notes
    -----
    An exception from your own functions, or Ctrl-C, passes through with the run so far
    attached as its attribute ``run``.
    """
    plant, initial = started_at(required_plant(plant), initial)
    plant, backend = first_mesh(plant, one_mesh(mesh=mesh, elements=elements, nodes=nodes, file=file))
    settings = backend.settings(
        tolerance=tolerance,
        degree=degree,
        adapt=adapt,
        min_size=min_size,
        blow_up=blow_up,
        step=step,
        stages=stages,
        max_steps=max_steps,
        x_breaks=x_breaks,
        t_breaks=t_breaks,
        absolute_tolerance=absolute_tolerance,
        max_unknowns=max_unknowns,
        max_degree=max_degree,
        linear_solver=linear_solver,
    )
    plan = Schedule.checked(t_end, times, backend.defaults.frames if frames is None else frames)
    setup = Setup(plant, controller, backend, settings, alpha, exact)
    wiring = setup.wiring()
    _ = setup.known_solution
    data = initial_functions(initial, wiring.equations)
    simulation = setup.simulation(wiring, plan.frames * (plan.frames > 2))
    simulation.recorder.report_to(progress)
    driver = Driver(simulation, wiring.controller, plan)

    def result() -> Run:
        record = driver.record()
        own = {"plant": {"initial": described_initial(initial)}, "solve": plan.keys()}
        return Run(**setup.summary(simulation, record, wiring.controller, own), record=record, _setups=(setup,))

    return drive(driver, data, result)
