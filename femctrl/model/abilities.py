"""What only some back ends can do, and the one message that refuses it on the others."""

from typing import Literal

Ability = Literal[
    "higher orders",
    "waves",
    "moving points",
    "limits of integrals",
    "x_breaks",
    "tables of initial data",
    "max_unknowns",
    "max_degree",
    "iteration",
    "backstepping",
    "fixed models",
    "space-time pictures",
]

#: For each ability that only a plant on a line has: why a mesh lacks it, and what to do there.
_ON_A_LINE: dict[Ability, str] = {
    "higher orders": "a mesh solves equations of second order; write the others as several fields",
    "waves": "a mesh has no upwinding and no ends for characteristics; add some diffusion",
    "moving points": "on a mesh the point of at must be constant",
    "limits of integrals": "on a mesh, name a subdomain or a boundary, or multiply by a comparison such as (x < 0.5)",
    "x_breaks": "on a mesh, put facets where a coefficient jumps",
    "tables of initial data": "such a table has one coordinate; on a mesh, give a .vtu file with the field",
    "backstepping": "its kernel is that of an interval; on a mesh, try LQR, PID or a formula",
    "fixed models": "its dense model would be too large on a mesh; try LQR, or the adaptive environment",
    "space-time pictures": "a mesh leaves no axis for time; see the overview or ParaView",
}
#: The same for a plant with boundaries.
_ON_A_MESH: dict[Ability, str] = {
    "max_unknowns": "on a line, set mesh.min_size",
    "max_degree": "a line keeps its degree",
    "iteration": "a line's band is factorised in linear time",
}

LINE_ABILITIES = frozenset(_ON_A_LINE)
MESH_ABILITIES = frozenset(_ON_A_MESH)


def refusal_of(ability: Ability, subject: str) -> ValueError:
    """Return the error for a ``subject``, such as a key or a law, that needs an ability which its plant lacks."""
    if ability in _ON_A_LINE:
        return ValueError(f"{subject} is for a plant on a line, with left and right ends: {_ON_A_LINE[ability]}")
    return ValueError(f"{subject} is for a plant with boundaries: {_ON_A_MESH[ability]}")
