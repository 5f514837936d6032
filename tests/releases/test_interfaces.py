"""The names, parameters, flags and job keys of every release are still there."""

import json
import pkgutil
from pathlib import Path

import pytest

from support import interface

FROZEN = sorted(Path(__file__).with_name("interfaces").glob("*.json"))


@pytest.fixture(params=FROZEN, ids=lambda path: path.stem)
def release(request):
    return json.loads(request.param.read_text())


def breaks(old, new):
    """The ways in which a call that suited the `old` parameters fails with the `new` ones."""

    def positional(words):
        return [word.rstrip("=") for word in words[: [*words, "*"].index("*")] if word != "**"]

    lost = [] if "**" in new else [w for w in old if not {w, f"{w}="} & {*new} and w != "*"]
    needed = [w for w in new if w[-1] not in "=*" and ":" not in w and w not in old]
    moved = positional(old) != positional(new)[: len(positional(old))]
    return [*(f"lost {w}" for w in lost), *(f"needs {w}" for w in needed), *["moved"] * moved]


@pytest.mark.parametrize(
    ("new", "is_broken"),
    [
        ("a= b= d= * c= e=", False),
        ("a b= **", False),
        ("a b=", True),
        ("a b * c=", True),
        ("a * b= c=", True),
        ("a d= b= * c=", True),
        ("a b= * c= d", True),
    ],
)
def test_breaks_are_told_from_additions(new, is_broken):
    assert bool(breaks(["a", "b=", "*", "c="], new.split())) == is_broken


def test_functions_classes_and_job_keys(release):
    found = {
        name: breaks(old.split(), interface.members(pkgutil.resolve_name(name)))
        for name, old in release["python"].items()
    }
    assert {name: faults for name, faults in found.items() if faults} == {}


def test_commands_and_flags(release):
    today = interface.commands()
    found = {name: breaks(old.split(), today[name]) for name, old in release["commands"].items()}
    assert {name: faults for name, faults in found.items() if faults} == {}


def test_the_imports_of_the_scripts_the_notebook_and_the_reference(release):
    lost = []
    for path in release["imports"]:
        try:
            interface.resolve(path)
        except (ImportError, AttributeError):
            lost.append(path)
    assert lost == []
