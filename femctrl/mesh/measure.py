"""What a controller sees of a state on any mesh."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from femctrl.base import checks
from femctrl.base.arrays import Array
from femctrl.expressions.calculus import polynomial
from femctrl.expressions.tree import apply, constant, total, variable
from femctrl.fem.measure import Measurement, Power
from femctrl.model.domain import BOUNDARY, inside, on, over


@dataclass(frozen=True, eq=False)
class MeshMeasurement(Measurement):
    """``slope`` is the mean over the actuator of u's slope into the domain, times g where u = v g."""

    @property
    def _equations(self) -> Any:
        return self._state.system.equations

    @property
    def domain(self) -> Any:
        """The least and the greatest coordinate along each axis."""
        return self._equations.domain.box

    def integral(self, f: Any, region: str | None = None) -> float:
        """∫f over the domain, or over the boundary or the subdomain of this name."""
        equations, domain = self._equations, self._equations.domain
        tree = equations.parse(f, "the integrand", ("u", "x", "t"))
        if region is None:
            return self[equations.scope.integral(tree)]
        checks.choice("region", region, (*domain.boundaries, *domain.subdomains))
        return self[equations.scope.integral(tree, inside(region) if region in domain.subdomains else on(region))]

    def at(self, f: Any, *x: float) -> float:
        """f at the point with these coordinates."""
        equations = self._equations
        if len(x) != len(self.domain):
            raise ValueError(f"at needs {len(self.domain)} coordinates on this mesh, not {len(x)}")
        return self[equations.scope.at(equations.parse(f, "f", ("u", "x", "t")), *map(constant, x))]

    def unforced(self, diffusion: float | None = None) -> float:
        phi, equations = super().unforced(), self._equations
        if diffusion is None:
            return phi
        squares = total(variable(f"u_{axis}") ** 2 for axis in equations.domain.axes)
        return phi + self.integral((equations.fields[0].diffusion - diffusion) * squares)

    def power(self, diffusion: float | None = None, convection: Array | None = None) -> Power:
        """What v adds to dV/dt, where the actuator has u = v g and C is a polynomial."""
        equations = self._equations
        shape, field = equations.actuator_shape, equations.fields[0]
        if shape is None or equations.convective_power(0) is None:
            raise ValueError("dV/dt is a polynomial in v only if u = v g, and the convection is a polynomial in u")
        a = field.diffusion if diffusion is None else constant(diffusion)
        count = 1 + max(len(powers) for C in field.drift if (powers := polynomial(C, "u")) is not None)
        coefficients = np.zeros(count)
        coefficients[1] = self[over(BOUNDARY, shape * a * variable("u_n"))]
        for k in range(2, count):
            integrand = shape**k * equations.convective_power(k)
            moment, size = (self[over(BOUNDARY, each)] for each in (integrand, apply("abs", integrand)))
            coefficients[k] = moment * (abs(moment) > 1e-8 * size)
        return Power(coefficients, self[over(BOUNDARY, equations.actuator * a) / over(BOUNDARY, equations.actuator)])

    def at_actuator(self) -> float:
        """The v whose u = v g is nearest to u on the actuator."""
        shape = self._equations.actuator_shape
        return self[over(BOUNDARY, shape * variable("u")) / over(BOUNDARY, shape**2)]

    def with_errors(self, errors: Array) -> NoReturn:
        raise ValueError("controller.noise is for a plant on a line, along which it has its sensors")

    def estimated_by(self, field: str) -> NoReturn:
        raise ValueError("the observer is for a plant on a line")
