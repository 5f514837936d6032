"""Lists the public interface of the canopywatch that is imported.

To freeze a release's, run this file with that release first on PYTHONPATH, and give it the
release's root folder. It prints what belongs in tests/releases/interfaces.
"""

import ast
import inspect
import json
import pkgutil
import re
import sys
from enum import Enum
from pathlib import Path

from pydantic import BaseModel
from typer.main import get_command

import canopywatch as cw
from canopywatch import simulate
from canopywatch.cli import app


def parameters(function):
    """Each parameter's name, with = after an optional one and * before the keywords."""
    listed = []
    for one in inspect.signature(function).parameters.values():
        if one.kind is one.KEYWORD_ONLY and "*" not in listed:
            listed.append("*")
        if one.kind is one.VAR_KEYWORD:
            listed.append("**")
        elif one.kind is not one.VAR_POSITIONAL:
            listed.append(one.name + "=" * (one.default is not one.empty))
    return listed


def members(thing):
    """The codes of an enumeration, the keys of a job's table, or else the parameters."""
    if inspect.isclass(thing):
        if issubclass(thing, Enum):
            return ["*", *(f"{member.name}:{member.value}" for member in thing)]
        if issubclass(thing, Exception):
            return [f"exit_code:{thing.exit_code}"]
        if issubclass(thing, BaseModel):
            fields = thing.model_fields.items()
            return ["*", *((f.alias or key) + "=" * (not f.is_required()) for key, f in fields)]
    return parameters(thing)


def commands():
    """Each command's arguments by their position, and its flags. = marks the optional ones."""
    described = {}
    for name, command in get_command(app).commands.items():
        arguments = [one for one in command.params if one.param_type_name == "argument"]
        words = [f"{at}{'=' * (not one.required)}" for at, one in enumerate(arguments)]
        for one in command.params:
            if one not in arguments:
                words += [flag + "=" * (not one.required) for flag in one.opts + one.secondary_opts]
        described[name] = ["*", *words]
    return described


def imports(root):
    """What a release's scripts and notebook import, and the paths that its reference prints."""
    sources = [(root / name).read_text() for name in ("deploy/slurm.py", "flows/regions.py")]
    cells = json.loads((root / "flows/explore.ipynb").read_text())["cells"]
    sources += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    found = set(re.findall(r"^::: (\S+)", (root / "docs/reference.md").read_text(), re.MULTILINE))
    for source in sources:
        for node in ast.walk(ast.parse(re.sub(r"(?m)^%.*", "", source))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("canopywatch"):
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
    return sorted(found)


def resolve(path):
    """The object that `from module import name` gives for a dotted path."""
    module, _, name = path.rpartition(".")
    return pkgutil.resolve_name(f"{module}:{name}" if path.count(".") > 1 else path)


if __name__ == "__main__":
    names = [f"{one.__name__}.{name}" for one in (cw, simulate) for name in one.__all__]
    names += ["canopywatch.Job.from_file", "canopywatch.Job.replace"]
    interface = {
        "python": {name: " ".join(members(pkgutil.resolve_name(name))) for name in names},
        "commands": {name: " ".join(words) for name, words in commands().items()},
        "imports": imports(Path(sys.argv[1])),
    }
    print(json.dumps(interface, indent=1))
