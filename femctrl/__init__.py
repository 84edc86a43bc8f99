"""Boundary feedback control of u_t = ε u_xx + C(u)_x + R(u), on scikit-fem."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from femctrl import formulas as formulas
    from femctrl.case import Case as Case
    from femctrl.control.backstepping import Backstepping as Backstepping
    from femctrl.control.lqr import LQR as LQR
    from femctrl.control.modal import ModalSontag as ModalSontag
    from femctrl.control.protocol import Controller as Controller
    from femctrl.control.protocol import Prescribed as Prescribed
    from femctrl.control.sampled import Sampled as Sampled
    from femctrl.control.universal import UniversalLaw as UniversalLaw
    from femctrl.fem.measure import Measurement as Measurement
    from femctrl.fem.measure import measure as measure
    from femctrl.io.load import load as load
    from femctrl.plant import Plant as Plant
    from femctrl.solve.run import Run as Run
    from femctrl.solve.simulate import simulate as simulate
    from femctrl.solve.stepper import Stepper as Stepper
    from femctrl.studies.compare import compare as compare
    from femctrl.studies.converge import converge as converge
    from femctrl.studies.sweep import sweep as sweep
    from femctrl.studies.threshold import threshold as threshold

# Imported on first use, so that `femctrl --help` and `femctrl.formulas` do not load SciPy.
_HOMES = {
    "Backstepping": "control.backstepping",
    "Case": "case",
    "Controller": "control.protocol",
    "LQR": "control.lqr",
    "Measurement": "fem.measure",
    "ModalSontag": "control.modal",
    "Plant": "plant",
    "Prescribed": "control.protocol",
    "Run": "solve.run",
    "Sampled": "control.sampled",
    "Stepper": "solve.stepper",
    "UniversalLaw": "control.universal",
    "compare": "studies.compare",
    "converge": "studies.converge",
    "load": "io.load",
    "measure": "fem.measure",
    "simulate": "solve.simulate",
    "sweep": "studies.sweep",
    "threshold": "studies.threshold",
}
__all__ = ["formulas"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "formulas":
        return import_module("femctrl.formulas")
    if name in _HOMES:
        return getattr(import_module(f"femctrl.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'femctrl' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
