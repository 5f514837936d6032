"""Other libraries' private names are used only where listed, and only with a bounded version."""

import ast
import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
SOURCES = sorted(
    path for name in ("pipeline", "flows", "deploy") for path in ROOT.glob(f"{name}/**/*.py")
)
# No public name serves for these.
NEEDED = {
    "distributed": {"_instances"},
    "numba": {
        "numba.core",
        "numba.core.codegen",
        "numba.np.arrayobj",
        "numba.cpython.unsafe",
        "_getvalue",
    },
    "pystac-client": {"_stac_io", "_req_modifier", "_max_items"},
    "rasterio": {"rasterio._err"},
}
# Named tuples and Jupyter document these in spite of their underscore.
DOCUMENTED = {"_replace", "_asdict", "_fields", "_make", "_repr_html_"}
PRIVATE_MODULE = re.compile(r"(?!canopywatch)\w+\.(.*\.)?_[a-z]|numba\.(core|np|cpython)")


def private_names():
    nodes = [node for path in SOURCES for node in ast.walk(ast.parse(path.read_bytes()))]
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {
        alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names
    }
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef | ast.ClassDef)}
    defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    defined |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    foreign = {node.attr for node in attributes if re.match("_[a-z]", node.attr)} - defined
    return {module for module in modules if PRIVATE_MODULE.match(module)} | (foreign - DOCUMENTED)


def test_only_the_listed_private_names_are_used():
    assert private_names() == set().union(*NEEDED.values())


def test_their_libraries_have_an_upper_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    bounded = {re.match(r"[\w-]+", text)[0] for text in project["dependencies"] if "<" in text}
    assert bounded >= set(NEEDED)
