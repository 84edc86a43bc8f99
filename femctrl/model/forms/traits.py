"""What kind of field a form plant's equations make of each of its fields."""

from collections.abc import Sequence

from femctrl.expressions.tree import ZERO, names_of
from femctrl.model.answers.traits import FieldTraits
from femctrl.model.forms.model import FormModel
from femctrl.model.forms.rows import FormField, readings


def traits_of(name: str, components: Sequence[FormField], model: FormModel, axes: Sequence[str]) -> FieldTraits:
    first = components[0]
    own = [each for field in components for each in readings(field.name, axes)]
    slopes = [each for field in components for each in readings(field.name, axes)[1:]]
    is_algebraic = all(field.is_elliptic for field in components)
    reads_itself = any(model.depends_on(tree, each) for tree in first.row.trees for each in own)
    is_carried = not first.reaction.free.isdisjoint(slopes) or first.name in names_of(first.forces.inside[1:])
    diffuses = all(field.diffuses for field in components)
    has_flux = any(tree is not ZERO for field in components for tree in field.row.inside[1:])
    return FieldTraits(
        name,
        "plant",
        is_algebraic=is_algebraic,
        is_multiplier=is_algebraic and not reads_itself,
        is_derivative=is_algebraic and has_flux and not diffuses,
        diffuses=diffuses,
        is_wave=first.is_wave,
        is_velocity=first.is_velocity,
        is_vector=bool(model.elements[name].components),
        travels=first.is_wave or is_carried,
        own_diffusion=first.diffusion if len(components) == 1 else ZERO,
        has_constant_mass=all(each in axes or each[0] == "@" for each in first.capacity.names),
    )
