"""A run that its caller advances, one held input at a time."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from femctrl.api.inputs import described_initial, first_mesh, initial_functions, one_mesh, started_at
from femctrl.api.run import Run
from femctrl.api.setup import Setup
from femctrl.base import checks
from femctrl.control.protocol import Controller, Formula, Law
from femctrl.control.sampled import Sampled
from femctrl.expressions.function import PYTHON_OBJECT, Given, InitialValue
from femctrl.model.base import BasePlant, required_plant
from femctrl.model.inputs import input_values
from femctrl.simulation.simulation import STEPS_PER_INPUT
from femctrl.system.backend import MeshLike
from femctrl.system.measurement import Measurement


class Stepper:
    """Advance a plant under inputs that you choose as it goes.

    ``mesh``, ``alpha`` and the keywords of the mesh and the solver are those of ``simulate``. The fields, states
    and events of ``controller`` are solved with the plant, and its law is left for you to call.
    """

    def __init__(
        self,
        plant: BasePlant,
        initial: InitialValue,
        *,
        mesh: MeshLike = None,
        alpha: Given = "V",
        controller: Controller | None = None,
        **settings: Any,
    ) -> None:
        plant, initial = started_at(required_plant(plant), initial)
        self._described_initial = described_initial(initial)
        plant, backend = first_mesh(
            plant, one_mesh(mesh=mesh, **{n: settings.pop(n, None) for n in ("elements", "nodes", "file")})
        )
        law = controller.law if isinstance(controller, Sampled) else controller
        parts = law.parts if isinstance(law, Law) else None
        carried = Formula(None, **parts.by_kind()) if parts else None
        self._setup = Setup(plant, carried, backend, backend.settings(**settings), None if alpha == "V" else alpha)
        wiring = self._setup.wiring()
        self._simulation = self._setup.simulation(wiring)
        self._data = initial_functions(initial, wiring.equations)
        self._simulation.open(self._data, 1.0, 1.0)

    @property
    def t(self) -> float:
        return self._simulation.t

    @property
    def outcome(self) -> str | None:
        """Why the run has ended, or None while it can go on."""
        return self.result().outcome if self._simulation.ended else None

    @property
    def blow_up(self) -> float:
        """The max |u| at which the run ends. A default one is raised where the growth is bounded."""
        return self._simulation.threshold

    def measure(self) -> Measurement:
        """The state now, before the next input acts."""
        return self._simulation.measure()

    def advance(self, v: ArrayLike | Mapping[str, float], duration: float, *, keep: bool = True) -> Measurement:
        """Hold ``v`` for ``duration``, or until the run ends. ``keep`` stores the new state as a frame.

        With several inputs, ``v`` is a mapping by name or a sequence in order.
        """
        simulation = self._simulation
        names = self._simulation.equations.names.inputs
        inputs = [checks.finite(name, value) for name, value in zip(names, input_values("v", v, names), strict=True)]
        target = self.t + checks.positive("duration", duration)
        if simulation.ended:
            raise ValueError(f"the run has ended: {self.result().message}")
        if target == self.t:
            raise ValueError(f"duration {duration:g} is too short to add to t = {self.t:g}")
        if any(inputs):
            simulation.equations.require_feedback()
        for name in simulation.equations.names.unused_inputs:
            if inputs[names.index(name)]:
                raise ValueError(
                    f"{name} stands nowhere in the plant; put it in an end, a coefficient or a state's rate"
                )
        simulation.require_reachable(self.t, target)
        with simulation.running():
            simulation.expect(target)
            simulation.grant(STEPS_PER_INPUT)
            simulation.hold(inputs)
            simulation.advance(target)
            if keep:
                simulation.recorder.keep_frame()
        return self.measure()

    def result(self) -> Run:
        """The run so far."""
        record = self._simulation.record()
        setup = self._setup
        own = {
            "plant": {"initial": self._described_initial},
            "controller": {"law": PYTHON_OBJECT},
            "solve": {"t_end": self.t},
        }
        return Run(**setup.summary(self._simulation, record, setup.controller, own), record=record, _setups=(setup,))
