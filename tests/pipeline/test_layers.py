"""Imports point one way."""

import ast
import graphlib
import re
from pathlib import Path

import canopywatch

PACKAGE = Path(canopywatch.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.parent != PACKAGE or not path.stem.startswith("__")
}


def imports(module):
    """Of the package's modules, wherever in the file they stand."""
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            names |= {alias.name.removeprefix("canopywatch.") for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("canopywatch"):
            parent = node.module.removeprefix("canopywatch").removeprefix(".")
            members = (f"{parent}.{alias.name}".removeprefix(".") for alias in node.names)
            names |= {member if member in MODULES else parent for member in members}
    return names & set(MODULES)


def test_a_package_imports_only_those_below_it_in_the_docs():
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page.partition("## Packages")[2].partition("\n## ")[0]
    rows = [re.findall(r"`(\w+)`", cell) for cell in re.findall(r"^\| (`.*?) \|", table, re.M)]
    depth = {name: number for number, row in enumerate(rows) for name in row}
    pairs = {(own.split(".")[0], other.split(".")[0]) for own in MODULES for other in imports(own)}
    assert ("runner", "cube") in pairs
    assert {
        (own, other) for own, other in pairs if own != other and depth[own] >= depth[other]
    } == set()


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: imports(module) for module in MODULES})
    assert len(list(order.static_order())) == len(MODULES)
