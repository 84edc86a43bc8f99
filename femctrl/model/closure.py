"""What a plant and a controller declare, from which their equations are made."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from femctrl.base.sections import Section
from femctrl.model.domain.scope import Domain
from femctrl.model.parts import Parts
from femctrl.model.scalars.delays import Delay
from femctrl.model.scalars.sensors import SensorErrors
from femctrl.model.scope import Scope


class Declaration(NamedTuple):
    """What the equations need of a ``Plant``. ``table`` has u's keys, as a further field would have them."""

    table: Section
    parts: Parts
    parameters: Mapping[str, float]
    named_data: Section  # the parameters and the tables
    inputs: tuple[str, ...]
    interval: tuple[float, float]
    has_domain: bool
    controller_names: Sequence[str]
    geometry: str = "slab"
    actuator: str = "left"
    terms: Sequence[Any] = ()
    main: str = "u"  # the first field
    forms: Any = None  # of a FormPlant
    domain: Domain | None = None  # of a plant with boundaries, and not ends
    notes: tuple[str, ...] = ()  # on its tables


class Closure(NamedTuple):
    """What a controller adds. In a ``continuous`` loop the inputs are unknowns.

    ``formula`` is the law, if it is an expression or a table of them by input. With ``tracks_relays``, each jump in a
    scalar function of the state gets unknowns of its own, as a run needs it. A run also gives the ``past`` of each
    delay, as a function of t. Without that, delays are replaced by approximants of the order ``delay_order``.
    ``holds_inputs`` keeps the law's equations out, and all else as it is. A formula that is a tree was ``parsed_in``
    a scope whose delays and running integrals it may name. ``sensor_errors`` are added to what the parts read of u.
    """

    parts: Parts = Parts("controller")
    formula: Any = None
    continuous: bool = False
    tracks_relays: bool = False
    past: Callable[[Delay], Callable[..., Any]] | None = None
    delay_order: int = 0
    holds_inputs: bool = False
    parsed_in: Scope | None = None
    sensor_errors: SensorErrors | None = None
    #: What is added to these outputs, as functions of t, wherever the controller reads them
    output_errors: Mapping[str, Callable[..., Any]] | None = None
    #: The coefficients of the G in dV/dt, where a law has them from the user
    power: tuple[float, ...] = ()
