"""Which component of a form plant's fields is given on which boundary."""

import re
from collections.abc import Collection, Mapping

from femctrl.base import checks
from femctrl.base.sections import Section
from femctrl.model.domain.fields import OTHERS
from femctrl.model.domain.scope import Domain, listed
from femctrl.model.typed.field import is_periodic

_LEFT_SIDE = re.compile(r"\s*(\w+)\s*(?:\[\s*(\d+)\s*\])?\s*=")


def given_values(
    boundaries: Section, components: Mapping[str, tuple[str, ...]], domain: Domain
) -> dict[str, dict[str, str]]:
    """Return, for each component, its equation on each boundary that has one, with "others" last."""
    found: dict[str, dict[str, str]] = {each: {} for names in components.values() for each in names}
    for boundary in sorted(boundaries, key=lambda each: each == OTHERS):
        key = f"plant.boundaries.{boundary}"
        if boundary not in (*domain.boundaries, OTHERS):
            existing = f"the mesh has {listed(domain.boundaries)}" if domain.boundaries else "the mesh names none"
            raise ValueError(f"{key}: there is no such boundary; {existing}{checks.hint(boundary, domain.boundaries)}")
        given = boundaries[boundary]
        for text in given if isinstance(given, list | tuple) else [given]:
            for component, equation in _by_component(key, text, components).items():
                if boundary in found[component]:
                    raise ValueError(f"{key} gives {component} twice")
                found[component][boundary] = equation
    return found


def _by_component(key: str, text: object, components: Mapping[str, tuple[str, ...]]) -> dict[str, str]:
    """An equation for a whole vector stands for one for each of its components."""
    if not isinstance(text, str):
        raise ValueError(f'{key} must be an equation in quotes, such as "u = 0", not {checks.shown(text)}')
    if is_periodic(text):
        return {each: text for names in components.values() for each in names}
    match = _LEFT_SIDE.match(text)
    if not match or match[1] not in components:
        raise ValueError(
            f"{key} = {checks.shown(text)} must give a value, with one of {', '.join(components)} or a component of it "
            f'alone before "=". A flux belongs in a form on that boundary, as in load={{"domain": ..., "right": ...}}'
        )
    name, index = match.groups()
    own = components[name]
    is_vector = own != (name,)
    if index is None and not is_vector:
        return {name: text}
    if index is None:
        vectors = [field for field, names in components.items() if names != (field,)]
        return {component: _indexed(text, vectors, k) for k, component in enumerate(own)}
    if not is_vector or int(index) >= len(own):
        has = f"has {len(own)} components" if is_vector else "is a scalar"
        raise ValueError(f"{key}: there is no {name}[{index}], since {name} {has}")
    return {own[int(index)]: text}


def _indexed(text: str, vectors: Collection[str], index: int) -> str:
    return re.sub(rf"\b({'|'.join(vectors)})\b(?!\s*\[)", rf"\1[{index}]", text)
