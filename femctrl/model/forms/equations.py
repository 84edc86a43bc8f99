"""The front end for a plant whose fields obey the user's forms. A controller's own fields are typed, as ever."""

from dataclasses import replace
from functools import partial, reduce

from femctrl.expressions.calculus import derivative
from femctrl.expressions.tree import ONE, ZERO, Node, leaves, names_of, substitute, total, variable
from femctrl.model.domain import BOUNDARY, OTHERS, OWN_NODES, is_of_place, only, reached_by
from femctrl.model.equations import WeakEquations
from femctrl.model.forms.declared import Context, Forms, TracedForm
from femctrl.model.forms.rows import FormModel, given_values
from femctrl.model.loop import Closure, LoopParser
from femctrl.model.mesh.boundaries import (
    NATURAL,
    constrained,
    mesh_actuator,
    normal_conductance,
    part_of,
    require_supplied,
    under_prescribed_law,
)
from femctrl.model.mesh.equations import typed_equation, typed_inflow
from femctrl.model.mesh.scope import MeshScope
from femctrl.model.parts import Declaration, FieldTables, Key, Parts, numbered
from femctrl.model.scope import FORM_SIZE, Scope, T, Vocabulary, normal, readings
from femctrl.model.typed import is_periodic
from femctrl.model.weak import FieldEquation, Term, velocity_equation


class FormScope(MeshScope):
    """The names of a form plant, and the equation of each component, from which its fluxes are read.

    The names are components such as u[0], and the data. ``functionals`` gathers the outputs that are forms, by key.
    """

    def __init__(self, forms: Forms, context: Context, model: FormModel, parser: LoopParser, names: Vocabulary) -> None:
        super().__init__(context.domain, names, self._inflow)
        self._model = model
        self._field_tables = parser.tables
        self._declared = declared = parser.declared
        self._displacements = {velocity: own for own, velocity in model.velocities.items()}
        self._field_of = {name: field for field, own in model.components.items() for name in own}
        #: The text of each component's equation on each boundary that has one
        self._given = given_values(declared.table["boundaries"], model.components, declared.domain)
        for name, field in self._field_of.items():
            if not model.elements[field].is_continuous:
                for boundary in (each for each, text in self._given[name].items() if not is_periodic(text)):
                    raise ValueError(f"plant.boundaries.{boundary}: {field} is discontinuous, and takes no value there")
                self._given[name] = {}
        self._forms = forms
        self._context = context
        self.functionals: dict[str, TracedForm] = {}
        given = [each.argument(name, self.axes) for name, each in forms.given_fields.items()]
        data = {tree.data.removeprefix("@data:"): tree for argument in given for tree in argument.variables}
        self._optional |= data
        self.pointwise |= {FORM_SIZE.data, *(tree.data for tree in data.values())}
        for name, tree in (self.trees | self._optional).items():
            vector, _, rest = name.partition("[")
            index, _, suffix = rest.partition("]")
            if suffix:  # u[0]_x is u_x[0] too
                self._optional[f"{vector}{suffix}[{index}]"] = tree

    def _tree(self, given: object, key: str, positional: tuple[str, ...], lone_by_name: bool, equation: bool) -> Node:
        if type(given).__name__ == "Functional":
            if key not in self.functionals:
                self.functionals[key] = self._forms.functional(key, given, self._context)
            given = self.integral(self.with_inputs(self.functionals[key].acting("")))
        return super()._tree(given, key, positional, lone_by_name, equation)

    def _reads(self, tree: Node, name: str) -> bool:
        """Return whether a tree reads a component's value, its rate or a slope of either."""
        return not tree.free.isdisjoint([*readings(name, self.axes), *readings(f"{name}_t", self.axes)])

    def _home_of(self, tree: Node, *limits: Node) -> Node:
        """Return the tree that is 1 where all the fields live that a tree reads."""
        homes = dict.fromkeys(home for name, home in self._model.homes.items() if self._reads(tree, name))
        is_on_boundary = limits and self._named(limits[0], "integral")[0] == BOUNDARY
        return reduce(only, map(reached_by, homes) if is_on_boundary else homes, ONE)

    def require_two_sided(self, tree: Node, boundary: str) -> None:
        super().require_two_sided(tree, boundary)
        slopes = {slope for name in self._model.homes for slope in readings(name, self.axes)[1:]}
        for name in sorted(tree.free & slopes) if boundary in self.domain.interior else ():
            raise ValueError(
                f"{boundary} has facets inside the domain, where {name} may exist on one side only. "
                "flux(...) gives what a condition or a form supplies there"
            )

    def integral(self, tree: Node, *limits: Node) -> Node:
        return super().integral(only(self._home_of(tree, *limits), tree), *limits)

    def average(self, tree: Node, *limits: Node) -> Node:
        return self.total(tree, *limits) / self.total(self._home_of(tree, *limits), *limits)

    def extreme(self, op: str, tree: Node, region: Node | None) -> Node:
        home = self._home_of(tree)
        if region is None and home.op not in ("variable", "constant"):
            raise ValueError(f"{op} reads fields of several subdomains; name the one over which it is taken")
        return super().extreme(op, tree, region if region or home is ONE else home)

    def with_inputs(self, tree: Node) -> Node:
        """Return a form's tree with each input as the law has it."""
        return substitute(tree, {variable(name): self[name] for name in self.inputs if name in tree.names})

    def _inflow(self, name: str, _: Scope) -> Node:
        """Return what flows into a component at each point of the boundary."""
        if name not in self._field_of:
            return typed_inflow(self._field_tables, name, self)
        return self._unconstrained(name).inflow

    def _normal_slope(self, name: str) -> Node | None:
        """Return a component's u_n, which the multiplier corrects where the value is given."""
        if name not in self._field_of:
            return None
        field = self._unconstrained(name)
        plain = self.outward(self.gradient(name))
        if not field.diffuses:
            return plain
        return plain + variable(f"{field.test}@correction") / normal_conductance(field.conductance)

    def equation(self, name: str) -> FieldEquation:
        """Return that of a component, with its boundaries."""
        field = constrained(self._unconstrained(name), self._boundaries(name))
        number = list(self._field_of).index(name)
        written = {Key(f"plant.boundaries.{each}", number): tree for each, tree in field.boundaries.items()}
        written |= numbered(f"the weak form of {name}", (each.tree for each in field.weighted(field.inside)))
        loads = [term.tree for term in field.weighted(field.loads) if term.region == BOUNDARY]
        return replace(field, written=written | numbered(f"plant.boundaries.forms of {name}", loads))

    def _unconstrained(self, name: str) -> FieldEquation:
        field = self._from_forms(self._displacements.get(name, name))
        if name in self._displacements:  # node by node, so that a solver can eliminate the velocity
            field = velocity_equation(field)
            field = replace(field, source=ZERO, loads=(Term(OWN_NODES + field.test, field.test, field.source),))
        is_held = ZERO
        along_gradients = ZERO
        siblings = self._model.components[self._field_of[field.test]]
        for held in siblings:
            for boundary, gradient in self._gradients(held).items():
                if sum(each is not ZERO for each in gradient) > 1:
                    reaction = gradient[siblings.index(field.test)] * variable(f"{held}@correction")
                    along_gradients += only(part_of(held, boundary), reaction)
                elif held == field.test:
                    is_held += part_of(held, boundary)
        # The multiplier is only what the field's own flux lacks.
        reaction = self.outer * self.outward(field.fluxes) + variable(f"{field.test}@correction")
        return replace(field, reactions=(Term(BOUNDARY, field.test, only(is_held, reaction) + along_gradients),))

    def _gradients(self, name: str) -> dict[str, list[Node]]:
        """Return, by boundary, the derivatives in each of a vector's components of the value that this one is given.

        A condition on several components reacts along that gradient, so that a wall may slip.
        """
        found = {}
        for own in dict.fromkeys((self._displacements.get(name, name), name)):
            siblings = self._model.components[self._field_of[own]]
            for boundary, text in ((each, text) for each, text in self._given[own].items() if not is_periodic(text)):
                residual = self._residual(own, boundary, text) if len(siblings) > 1 else ZERO
                found[boundary] = [derivative(residual, variable(each)) for each in siblings]
        return found

    def _from_forms(self, name: str) -> FieldEquation:
        """Return what the forms say for the test function of a component."""
        model = self._model
        test = model.velocities.get(name, name)
        inside, on_boundary = (list(map(self.with_inputs, trees)) for trees in model.equation(name))
        field = self._field_of[name]
        slopes = readings(name, self.axes)[1:]
        if not model.elements[field].is_continuous and model.reads_any(inside, slopes):
            raise ValueError(
                f"{field} is discontinuous, but its equation has its gradient, which would need terms on the "
                "facets; use a continuous element"
            )
        own = [each for component in model.components[field] for each in readings(component, self.axes)]
        has_rates = any(each.endswith("'") for each in names_of([*inside, *on_boundary]))
        tests = readings(test, self.axes)
        loads = [Term(BOUNDARY, *pair) for pair in zip(tests, on_boundary, strict=True)]
        loads += [Term(region, tests[k], self.with_inputs(tree)) for region, tree, k in model.at_points(name)]
        return FieldEquation(
            name=name,
            test=test,
            key="plant",
            source=inside[0],
            fluxes=tuple(-tree for tree in inside[1:]),
            loads=tuple(loads),
            subdomain=model.homes[name].data.partition(":")[2] if name in model.homes else None,
            energy_factor=float(test in model.moving),
            diffuses=any(model.reads_any([tree], [slope]) for tree, slope in zip(inside[1:], slopes, strict=True)),
            is_multiplier=not has_rates and not model.reads_any([*inside, *on_boundary], own),
            is_wave=test != name,
        )

    def _boundaries(self, name: str) -> dict[str, Node]:
        """Return what must vanish on each boundary. A boundary that is named anywhere is none of the others."""
        tested = self._displacements.get(name, name)
        loaded = [
            form.name
            for form in self._model.traced
            if form.region == BOUNDARY and not form.trees.keys().isdisjoint(readings(tested, self.axes))
        ]
        given = {boundary: self._residual(name, boundary, text) for boundary, text in self._given[name].items()}
        for boundary, text in self._given[tested].items() if tested != name else ():
            given.setdefault(boundary, self._rate_of(self._residual(tested, boundary, text), boundary))
        named = [each for each in (*self._declared.table["boundaries"], *loaded) if each not in (*given, OTHERS)]
        others = given.pop(OTHERS, NATURAL)
        return dict.fromkeys(named, NATURAL) | given | {OTHERS: others}

    def _residual(self, name: str, boundary: str, text: str) -> Node:
        if is_periodic(text):
            return ZERO
        key = f"plant.boundaries.{boundary}"
        tree = self.tree(text, key, equation=True)
        self.require_inside(
            substitute(tree, dict.fromkeys(map(normal, self.axes), ONE)), f"{key}, which gives a value,"
        )
        if name not in tree.free:
            raise ValueError(f"{key} determines nothing: it must constrain {name} there")
        return tree

    def _rate_of(self, residual: Node, boundary: str) -> Node:
        """Return the time derivative of a given displacement's equation, which is that of the velocity."""
        rates = {T: ONE} | {variable(own): variable(velocity) for own, velocity in self._model.velocities.items()}
        for name, table in self._declared.parts.states.items():
            if name in residual.names:
                rates[variable(name)] = self.scalar(table.get("rate", 0), f"plant.states.{name}.rate")
        fixed = {*self.axes, *self._declared.inputs, *self._declared.symbols}
        for leaf in leaves([residual]):
            if leaf not in rates and not (leaf.op == "variable" and (leaf.data in fixed or leaf.data[0] == "@")):
                raise ValueError(
                    f"plant.boundaries.{boundary}: at second order a given value may use the coordinates, t and the "
                    "plant's states, whose rates are known; give the velocity instead, as in u_t = ..."
                )
        return total(derivative(residual, leaf) * rate for leaf, rate in rates.items())


def form_equations(forms: Forms, declared: Declaration, closure: Closure | None) -> WeakEquations:
    """Return the weak form of a ``FormPlant``."""
    parser = LoopParser(declared, closure)
    scalars = (*declared.inputs, *declared.symbols)
    context = Context(declared.domain, declared.parameters, scalars, list(declared.parts.states))
    model = FormModel(forms, context)
    of_controller = {name: parser.tables[name] for name in parser.closure.parts.fields}
    parser.tables = _field_tables(forms, model) | of_controller
    components = model.components | {name: (name,) for name in of_controller}
    names = parser.vocabulary(each for own in components.values() for each in own)
    taken = {*names.named_data, *names.inputs, *names.states, *names.outputs}
    for name in sorted(taken & {*parser.tables, *forms.given_fields}):
        raise ValueError(f"the name {name} is that of a field or of data, and so is taken")

    scope = FormScope(forms, context, model, parser, names)

    def parse_fields(parts: Parts) -> list[FieldEquation]:
        if parts is declared.parts:
            return [scope.equation(name) for own in model.components.values() for name in own]
        return [typed_equation(name, *of_controller[name], scope, declared) for name in parts.fields]

    loop, fields = parser.parse(scope, model.twice_energy, parse_fields)
    require_supplied(fields, scope)
    main = fields[0]
    is_fixed = main.diffuses and is_of_place(main.diffusion, main.axes)
    normal_slope = total(term.tree for term in main.reactions) / (main.diffusion if is_fixed else ONE)
    equations = WeakEquations(
        **vars(loop),
        fields=fields,
        components=components,
        actuator=mesh_actuator(loop, fields, normal_slope, "@correction"),
        front_end=partial(form_equations, forms),
        elements=model.elements,
        data=forms.given_fields,
        forms=[*model.traced, *scope.functionals.values()],
        has_balance=model.has_symmetric_energy,
    )
    return under_prescribed_law(equations)


def _field_tables(forms: Forms, model: FormModel) -> FieldTables:
    """Return a table for each field and each velocity, which has the initial rate if there is one."""
    rates = forms.initial_rate
    rates = {} if rates is None else rates if isinstance(rates, dict) else {next(iter(model.elements)): rates}
    for name in (name for name in rates if f"{name}_t" not in model.elements):
        raise ValueError(f"plant.initial_rate.{name}: there is no field of that name and of second order")
    initial = {f"{name}_t": {"initial": given} for name, given in rates.items()}
    return {name: ("plant", initial.get(name, {})) for name in model.elements}
