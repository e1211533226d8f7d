"""Rules of the layout that the import linter cannot state."""

import ast
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "odebound"
SOURCES = {path.relative_to(PACKAGE): ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
HEAVY = {"casadi", "dask", "diffrax", "distributed", "highspy", "jax", "llvmlite", "matplotlib", "openpyxl"}
HEAVY |= {"libsbml", "pandas", "scipy", "sympy", "yaml"}


def imported(statement):
    """Each module that a statement may load."""
    if isinstance(statement, ast.ImportFrom):
        return [statement.module, *(f"{statement.module}.{entry.name}" for entry in statement.names)]
    return [entry.name for entry in statement.names] if isinstance(statement, ast.Import) else []


@cache
def is_heavy(module):
    first, *rest = module.split(".")
    source = SOURCES.get(Path(*rest).with_suffix(".py")) if first == "odebound" and rest else None
    return first in HEAVY or (source is not None and any(is_heavy(x) for line in source.body for x in imported(line)))


def test_an_import_stands_inside_a_function_only_to_keep_a_heavy_library_lazy():
    inner = [(path, x) for path, tree in SOURCES.items() for x in ast.walk(tree) if imported(x) and x.col_offset]
    assert [f"{path}:{x.lineno}" for path, x in inner if not any(map(is_heavy, imported(x)))] == []


def test_methods_and_simulations_see_an_ode_through_its_phases():
    raw = [
        f"{path}:{node.lineno}"
        for path, tree in SOURCES.items()
        if path.parts[0] in ("methods", "simulation", "strategies", "search") and path.name != "description.py"
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr in ("rates", "controls", "events")
        and ast.unparse(node.value).endswith(("model", "ode"))
    ]
    assert raw == []
