"""What all tables of a job share: they are frozen, and they explain their faults."""

import difflib
import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, get_args

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from canopywatch.display import facts_as_html, setting_as_text
from canopywatch.errors import InputError, redact

_TABLES: list[type["Table"]] = []
"""The tables of a job file, among which a misplaced key is looked for."""

# Pydantic speaks of Python's types; these are the same demands in a job file's words.
_DEMANDS = {
    "tuple_type": "It must be a list in square brackets",
    "dict_type": "It must be a table",
    "model_type": "It must be a table",
    "string_type": "It must be text in quotes",
    "float_type": "It must be a number",
    "float_parsing": "It must be a number, with a point for decimals and no unit",
    "int_type": "It must be a whole number",
    "int_parsing": "It must be a whole number",
    "int_from_float": "It must be a whole number",
    "bool_type": "It must be true or false",
    "bool_parsing": "It must be true or false",
}


class _TableError(InputError):
    """Already says in which table the fault lies, so outer tables pass it on as it is."""


class Table(BaseModel):
    """A table of the job file. Bad values raise `InputError`, from a file and from Python alike.

    Validators raise `ValueError` with the cause and remedy; the key and value are added here.
    """

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, str_strip_whitespace=True
    )

    header: ClassVar[str]
    """How a job file opens the table. Defaults to the class's name, as in "[area]"."""

    if not TYPE_CHECKING:  # so that type checkers still see each table's own keys

        def __init__(self, /, **values: Any) -> None:
            try:
                super().__init__(**self._from_objects(values))
            except ValidationError as error:
                faults = (_describe(type(self), fault) for fault in _root_causes(error))
                raise _TableError(redact("\n".join(dict.fromkeys(faults)))) from None

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        if "header" not in vars(cls):
            cls.header = f"[{cls.__name__.lower()}]"
        if cls.__module__.startswith(f"{__package__}."):
            _TABLES.append(cls)

    @classmethod
    def _from_objects(cls, values: dict[str, Any]) -> dict[str, Any]:
        """Turn the arguments that only Python can give, such as a geometry, into keys."""
        return values

    def _repr_html_(self) -> str:
        rows = {key: setting_as_text(value) for key, value in self.given().items()}
        return facts_as_html(type(self).__name__, rows or {"All keys": "defaults"})

    def given(self) -> dict[str, Any]:
        """Return the keys that were set, fit for JSON."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True)

    def __hash__(self) -> int:
        return hash(self.__dask_tokenize__())

    def __dask_tokenize__(self) -> str:
        # A pickle would hold a set, whose order differs between processes.
        return json.dumps(self.model_dump(mode="json"), sort_keys=True)

    @classmethod
    def of(cls, given: "Self | Mapping[str, Any] | None") -> Self:
        """Return the table that an argument stands for: itself, its keys, or None for defaults."""
        if isinstance(given, cls):
            return given
        if given is None or isinstance(given, Mapping):
            return cls(**{str(key): value for key, value in (given or {}).items()})
        raise InputError(
            f"The settings are a {type(given).__name__}. Give a canopywatch.{cls.__name__}, or a "
            "dictionary of its keys."
        )

    def replace(self, **changes: Any) -> Self:
        """Return a validated copy with some keys changed."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        return type(self)(**given | changes)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        if unknown := [key for key in values if key not in cls.model_fields]:
            raise _TableError("\n".join(_describe_unknown(cls, key) for key in unknown))
        for key, value in values.items():
            # Pydantic would take true for the number 1.
            members = value if isinstance(value, list | tuple) else [value]
            annotation = cls.model_fields[key].annotation
            is_switch = bool in (annotation, *get_args(annotation))
            if not is_switch and any(isinstance(member, bool) for member in members):
                raise _TableError(f"{_setting(cls, key, value)}: It takes neither true nor false.")
        return values


def _root_causes(error: ValidationError) -> list[Mapping[str, Any]]:
    """Return the faults, except those that only follow from others, such as a list left short."""
    faults = [fault for fault in error.errors() if fault["type"] != "default_factory_not_called"]
    inner = {fault["loc"][0] for fault in faults if len(fault["loc"]) > 1}
    return [f for f in faults if not (f["type"] == "too_short" and f["loc"][0] in inner)]


def _describe(table: type[Table], fault: Mapping[str, Any]) -> str:
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, _TableError):
        return str(cause)
    if not fault["loc"]:
        return f"{table.header} {cause or fault['msg']}".strip()
    key = _spelling(fault["loc"][0])
    if fault["type"] == "missing":
        if len(fault["loc"]) > 1:
            return f"{_setting(table, key, fault['input'])}: The list is too short."
        name = key if table.header else f"[{key}]"
        return f"{table.header or 'The job'} lacks {name}. Add it."
    demand = cause or _DEMANDS.get(fault["type"]) or fault["msg"].replace("Input should", "It must")
    verb = "holds" if len(fault["loc"]) > 1 else "="
    return f"{_setting(table, key, fault['input'], verb)}: {str(demand).rstrip('.')}."


def _setting(table: type[Table], key: str, value: Any, verb: str = "=") -> str:
    shown = redact(json.dumps(value, ensure_ascii=False, default=str))
    shown = shown if len(shown) <= 200 else f"{shown[:200]}…"
    return f"{table.header} {key} {verb} {shown}".strip()


def _describe_unknown(table: type[Table], key: str) -> str:
    fault = f"Unknown key {key!r} {_place(table)}."
    # Of two tables with the same key, the present one is meant.
    homes = {
        _spelling(name): home for home in (*reversed(_TABLES), table) for name in home.model_fields
    }
    own = [_spelling(name) for name in table.model_fields]
    plain = re.sub(r"[\s-]+", "_", key.strip().lower())
    close = (
        difflib.get_close_matches(plain, homes, n=1, cutoff=0.8)
        or difflib.get_close_matches(plain, own, n=1)
        or [name for name in own if plain in name.split("_")]
    )
    if not close:
        return f"{fault} Known keys: {', '.join(own)}."
    name, home = close[0], homes[close[0]]
    if home is table:
        return f"{fault} Did you mean {name}?"
    where = _place(home) + ("" if home.header else ", before the first [table]")
    return (
        f"{fault} Move it: it belongs {where}."
        if name == key
        else (f"{fault} Did you mean {name}, which belongs {where}?")
    )


def _place(table: type[Table]) -> str:
    return f"under {table.header}" if table.header else "at the top of the job"


def _spelling(field: str) -> str:
    """Return a field's key in a job file, where each of the sources is a [source]."""
    return "source" if field == "sources" else field
