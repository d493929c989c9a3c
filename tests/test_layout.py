"""The package's own design."""

import ast
import graphlib

from fem_support import integral, state_and_time, unit_mesh
from support import ROOT
from ufl import dx

PACKAGE = ROOT / "rislab"


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


PATHS = {name_of(path): path for path in PACKAGE.rglob("*.py")}


def imports(module):
    """Wherever they stand: also in functions, and for type checking."""
    for node in ast.walk(ast.parse(PATHS[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in PATHS else node.module for name in names)


def test_there_is_no_import_circle():
    graph = {module: set(imports(module)) & PATHS.keys() for module in PATHS}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == PATHS.keys()


def test_the_core_imports_only_numpy_and_the_layers_below():
    layers = ["errors", "input", "system", "increment", "stepping"]
    for module in PATHS:
        folder = (*module.split("."), "")[1]
        allowed = {*layers[: layers.index(folder) + 1]} if folder in layers else None
        if folder == "arrays":
            allowed = {*layers[:3], "arrays"}
        for name in imports(module) if allowed else ():
            top, second, *_ = (*name.split("."), "")
            assert top not in ("basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "ufl"), module
            assert top != "rislab" or second in allowed, (module, name)


def test_private_names_of_dolfinx_stand_in_one_file():
    users = [name for name, path in PATHS.items() if "_cpp_object" in path.read_text()]
    assert users == ["rislab.fem.private"]


def test_ffcx_still_needs_one_rule_a_form():
    """When this fails, `forms.compiled` may be able to join rules again."""
    z, _ = state_and_time(unit_mesh(n=3))
    z.interpolate(lambda x: x[0])
    parts = z * dx(degree=1), z**4 * dx(degree=4)
    assert abs(integral(parts[0] + parts[1]) - sum(map(integral, parts))) > 1e-3
