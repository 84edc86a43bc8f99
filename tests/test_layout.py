"""The direction of imports, inside functions too, and the bounds between objects."""

import ast
from graphlib import TopologicalSorter

from known import ROOT

#: Each part may import those before it.
PARTS = """formulas base expressions model timestep system linear backends control simulation analysis io plots api
    studies gym cli __main__"""
OF_NAMED_TUPLES = ("_replace", "_asdict", "_fields")
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_text("utf-8"))
    for path in ROOT.glob("femctrl/**/*.py")
}
LINE_MODEL = {name.removeprefix("femctrl.") for name in MODULES if name.startswith("femctrl.model.line")}
del MODULES["femctrl"]  # it only names the public classes, and imports them on first use


def imports(tree):
    for node in ast.walk(tree):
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
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


def importers_of(*prefixes):
    """The modules outside the back ends that import one of these."""
    outside = {name: tree for name, tree in MODULES.items() if not name.startswith("femctrl.backends")}
    users = [name for name, tree in outside.items() if any(used.startswith(prefixes) for used in imports(tree))]
    return {name.removeprefix("femctrl.") for name in users}


def test_only_a_few_entrances_reach_a_back_end():
    on_a_line = {"control.backstepping", "gym.fixed", "gym.vector"}
    assert importers_of("femctrl.backends.line", "femctrl.model.line") - {"model.plant"} - LINE_MODEL == on_a_line
    assert importers_of("femctrl.backends.mesh") == {"io.migrations"}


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
