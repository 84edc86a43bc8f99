"""Feedback control of partial differential equations, on scikit-fem."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from femctrl import formulas as formulas
    from femctrl.api.case import Case as Case
    from femctrl.api.linearize import linearize as linearize
    from femctrl.api.run import Run as Run
    from femctrl.api.run import load as load
    from femctrl.api.simulate import Stepper as Stepper
    from femctrl.api.simulate import simulate as simulate
    from femctrl.backends.plugin import WeakForm as WeakForm
    from femctrl.backends.plugin import measure as measure
    from femctrl.control.backstepping import Backstepping as Backstepping
    from femctrl.control.backstepping import Observer as Observer
    from femctrl.control.lqg import LQG as LQG
    from femctrl.control.lqr import LQR as LQR
    from femctrl.control.modal import ModalSontag as ModalSontag
    from femctrl.control.pid import PID as PID
    from femctrl.control.predictive import Predictive as Predictive
    from femctrl.control.protocol import Controller as Controller
    from femctrl.control.protocol import Formula as Formula
    from femctrl.control.protocol import Prescribed as Prescribed
    from femctrl.control.sampled import Sampled as Sampled
    from femctrl.control.statespace import LinearController as LinearController
    from femctrl.control.universal import UniversalLaw as UniversalLaw
    from femctrl.io.vtk import Series as Series
    from femctrl.model.forms.plant import FormPlant as FormPlant
    from femctrl.model.plant import Plant as Plant
    from femctrl.studies.converge import converge as converge
    from femctrl.studies.fit import fit as fit
    from femctrl.studies.gradient import gradient as gradient
    from femctrl.studies.margins import margins as margins
    from femctrl.studies.modes import modes as modes
    from femctrl.studies.optimize import optimize as optimize
    from femctrl.studies.stability import stability as stability
    from femctrl.studies.steady import steady as steady
    from femctrl.studies.sweep import compare as compare
    from femctrl.studies.sweep import sweep as sweep
    from femctrl.studies.threshold import threshold as threshold
    from femctrl.studies.tune import tune as tune
    from femctrl.system.measurement import Measurement as Measurement

# Imported on first use, so that `femctrl --help` and `femctrl.formulas` do not load SciPy.
_HOMES = {
    "Backstepping": "control.backstepping",
    "Case": "api.case",
    "Controller": "control.protocol",
    "FormPlant": "model.forms.plant",
    "Formula": "control.protocol",
    "LQG": "control.lqg",
    "LQR": "control.lqr",
    "LinearController": "control.statespace",
    "Measurement": "system.measurement",
    "ModalSontag": "control.modal",
    "Observer": "control.backstepping",
    "PID": "control.pid",
    "Plant": "model.plant",
    "Predictive": "control.predictive",
    "Prescribed": "control.protocol",
    "Run": "api.run",
    "Sampled": "control.sampled",
    "Series": "io.vtk",
    "Stepper": "api.simulate",
    "UniversalLaw": "control.universal",
    "WeakForm": "backends.plugin",
    "compare": "studies.sweep",
    "converge": "studies.converge",
    "fit": "studies.fit",
    "gradient": "studies.gradient",
    "linearize": "api.linearize",
    "load": "api.run",
    "margins": "studies.margins",
    "measure": "backends.plugin",
    "modes": "studies.modes",
    "optimize": "studies.optimize",
    "simulate": "api.simulate",
    "stability": "studies.stability",
    "steady": "studies.steady",
    "sweep": "studies.sweep",
    "threshold": "studies.threshold",
    "tune": "studies.tune",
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
