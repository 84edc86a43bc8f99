"""The direction of imports, inside functions too, and the bounds between objects."""

import ast
from graphlib import TopologicalSorter

from known import ROOT

#: Each part may import those before it.
PARTS = """formulas base expressions model timestep system linear backends control simulation analysis io plots api
    studies gym cli __main__"""
#: Backstepping and the batched model ask for a line by name.
ON_A_LINE = {"control.designs.kernel", "control.predictive", "gym.fixed", "gym.trial", "gym.vector"}
#: These hand a user's mesh or basis to the one place that chooses a back end, or that reads a basis.
ENTRANCES = {"api.case", "api.inputs", "control.designs.models", "io.load", "io.series"}
#: All that code outside the model and the back ends may ask of a loop's equations
QUESTIONS = """names traits symbol law actuator energy written outputs rates events relays delays acting_delays
    delayed_value initial_states scalars scope parse scalar under for_a_run with_inputs_held closure has_waves
    is_periodic is_whole has_newer_terms declared components initial_data imbalances require_feedback"""
OF_NAMED_TUPLES = ("_replace", "_asdict", "_fields")
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("femctrl/**/*.py")
}
del MODULES["femctrl"]  # it only names the public classes, and imports them on first use


def imports(tree, with_types=True):
    for_types = [each for each in tree.body if isinstance(each, ast.If) and ast.unparse(each.test) == "TYPE_CHECKING"]
    for node in (node for top in tree.body if with_types or top not in for_types for node in ast.walk(top)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("femctrl"):
            for alias in node.names:
                yield inner if (inner := f"{node.module}.{alias.name}") in MODULES else node.module


def test_imports_run_one_way():
    def rank(module):
        return PARTS.split().index(module.split(".")[1])

    graph = {name: set(imports(tree)) for name, tree in MODULES.items()}
    assert [(name, used) for name in graph for used in graph[name] if rank(used) > rank(name)] == []
    at_run_time = {name: set(imports(tree, with_types=False)) for name, tree in MODULES.items()}
    assert len(list(TopologicalSorter(at_run_time).static_order())) == len(MODULES)


def importers_of(*prefixes):
    """The modules outside the back ends that import one of these."""
    outside = {name: tree for name, tree in MODULES.items() if not name.startswith("femctrl.backends")}
    users = [name for name, tree in outside.items() if any(used.startswith(prefixes) for used in imports(tree))]
    return {name.removeprefix("femctrl.") for name in users}


def test_only_a_few_entrances_reach_a_back_end():
    assert importers_of("femctrl.backends") == ON_A_LINE | ENTRANCES
    assert importers_of("femctrl.backends.line") == ON_A_LINE
    assert importers_of("femctrl.backends.mesh") == set()


def test_shared_code_asks_a_plant_only_the_common_questions():
    asked = set()
    for name, tree in MODULES.items():
        if name.split(".")[1] in ("model", "backends") or name.removeprefix("femctrl.") in {
            *ON_A_LINE,
            "control.designs.backstepping",
        }:
            continue
        for node in (node for node in ast.walk(tree) if isinstance(node, ast.Attribute)):
            assert node.attr != "is_line", name
            asked |= {node.attr} if ast.unparse(node.value).endswith("equations") else set()
    assert asked == set(QUESTIONS.split())


def test_no_object_reaches_into_the_private_attributes_of_another_class():
    def private(node):
        return isinstance(node, ast.Attribute) and node.attr.startswith("_") and not node.attr.endswith("__")

    found = []
    for name, tree in MODULES.items():
        for top in tree.body:
            attributes = [node for node in ast.walk(top) if private(node) and node.attr not in OF_NAMED_TUPLES]
            own = {node.attr for node in attributes if ast.unparse(node.value) in ("self", "cls", "super()")}
            found += [f"{name}: {ast.unparse(node)}" for node in attributes if node.attr not in own]
    assert found == []
