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
    from femctrl.api.simulate import simulate as simulate
    from femctrl.api.stepper import Stepper as Stepper
    from femctrl.backends.forms import WeakForm as WeakForm
    from femctrl.backends.measure import measure as measure
    from femctrl.control.designs.backstepping import Backstepping as Backstepping
    from femctrl.control.designs.backstepping import Observer as Observer
    from femctrl.control.designs.lqg import LQG as LQG
    from femctrl.control.designs.lqr import LQR as LQR
    from femctrl.control.designs.modal import ModalSontag as ModalSontag
    from femctrl.control.pid import PID as PID
    from femctrl.control.predictive import Predictive as Predictive
    from femctrl.control.protocol import Controller as Controller
    from femctrl.control.protocol import Formula as Formula
    from femctrl.control.protocol import Prescribed as Prescribed
    from femctrl.control.sampled import Sampled as Sampled
    from femctrl.control.statespace import LinearController as LinearController
    from femctrl.control.universal import UniversalLaw as UniversalLaw
    from femctrl.io.series import Series as Series
    from femctrl.model.forms.plant import FormPlant as FormPlant
    from femctrl.model.plant import Plant as Plant
    from femctrl.studies.compare import compare as compare
    from femctrl.studies.converge import converge as converge
    from femctrl.studies.margins import margins as margins
    from femctrl.studies.search.fit import fit as fit
    from femctrl.studies.search.threshold import threshold as threshold
    from femctrl.studies.search.tune import tune as tune
    from femctrl.studies.stability import stability as stability
    from femctrl.studies.steady import steady as steady
    from femctrl.studies.sweep import sweep as sweep
    from femctrl.system.measurement import Measurement as Measurement

# Imported on first use, so that `femctrl --help` and `femctrl.formulas` do not load SciPy.
_HOMES = {
    "Backstepping": "control.designs.backstepping",
    "Case": "api.case",
    "Controller": "control.protocol",
    "FormPlant": "model.forms.plant",
    "Formula": "control.protocol",
    "LQG": "control.designs.lqg",
    "LQR": "control.designs.lqr",
    "LinearController": "control.statespace",
    "Measurement": "system.measurement",
    "ModalSontag": "control.designs.modal",
    "Observer": "control.designs.backstepping",
    "PID": "control.pid",
    "Plant": "model.plant",
    "Predictive": "control.predictive",
    "Prescribed": "control.protocol",
    "Run": "api.run",
    "Sampled": "control.sampled",
    "Series": "io.series",
    "Stepper": "api.stepper",
    "UniversalLaw": "control.universal",
    "WeakForm": "backends.forms",
    "compare": "studies.compare",
    "converge": "studies.converge",
    "fit": "studies.search.fit",
    "linearize": "api.linearize",
    "load": "api.run",
    "margins": "studies.margins",
    "measure": "backends.measure",
    "simulate": "api.simulate",
    "stability": "studies.stability",
    "steady": "studies.steady",
    "sweep": "studies.sweep",
    "threshold": "studies.search.threshold",
    "tune": "studies.search.tune",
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
