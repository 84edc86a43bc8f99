"""A run that its caller advances, one held input at a time."""

from typing import Any

from femctrl import checks
from femctrl.fem.measure import Measurement
from femctrl.functions import PYTHON_OBJECT, Given
from femctrl.plant import Plant
from femctrl.solve.run import Run
from femctrl.solve.session import Session
from femctrl.solve.settings import Settings


class Stepper:
    """Advance a plant under inputs that you choose as it goes.

    ``mesh``, ``alpha`` and the keywords ``tolerance``, ``degree``, ``adapt``, ``min_size``,
    ``blow_up``, ``step``, ``stages`` and ``max_steps`` are those of ``simulate``.
    """

    def __init__(self, plant: Plant, initial: Given, *, mesh: Any = None, alpha: Given = "V", **settings: Any) -> None:
        self._session = Session(plant, initial, mesh, Settings(**settings), alpha)
        self._session.open(None, None)

    @property
    def t(self) -> float:
        return self._session.march.t

    @property
    def outcome(self) -> str | None:
        """Why the run has ended, or None while it can go on."""
        return self._session.ended.outcome if self._session.ended else None

    def measure(self) -> Measurement:
        """The state now, before the next input acts."""
        return self._session.measure()

    def advance(self, v: float, duration: float, *, keep: bool = True) -> Measurement:
        """Hold ``v`` for ``duration``, or until the run ends. ``keep`` stores the new state as a frame."""
        session = self._session
        v, target = checks.finite("v", v), self.t + checks.positive("duration", duration)
        if session.ended:
            raise ValueError(f"the run has ended: {session.ended.message}")
        if target == self.t:
            raise ValueError(f"duration {duration:g} is too short to add to t = {self.t:g}")
        session.march.mesher.duration = target
        with session.running():
            session.hold(v)
            session.march.advance(target)
            if keep:
                session.ledger.keep_frame()
        return self.measure()

    def result(self) -> Run:
        """The run so far."""
        return self._session.result(self._session.describe({"law": PYTHON_OBJECT}, {"t_end": self.t}))
