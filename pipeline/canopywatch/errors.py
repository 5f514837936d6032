"""The failures that users can mend, each with the exit code of the command line."""

import re
from dataclasses import dataclass
from typing import Any


class CanopywatchError(Exception):
    """A failure whose message names the cause and the remedy, so it needs no traceback."""

    exit_code = 1

    def __str__(self) -> str:
        return printable(super().__str__())

    def __reduce__(self) -> str | tuple[object, ...]:
        # Dask pickles an error's causes too. GDAL's cannot be unpickled, which would hide its type.
        self.__cause__ = self.__context__ = None
        return super().__reduce__()


class InputError(CanopywatchError, ValueError):
    """The job, an argument or a file of the user's is wrong. Trying again will not help."""

    exit_code = 2


class SourceError(CanopywatchError):
    """The catalogue or its files could not be read. Trying again later may help."""

    exit_code = 3


class OutputError(CanopywatchError):
    """The output could not be written."""

    exit_code = 4


class BusyError(CanopywatchError):
    """Another run is writing to the same output."""

    exit_code = 5


class StateError(CanopywatchError):
    """The stored state cannot be continued with this job or this release."""

    exit_code = 6


class ClusterError(CanopywatchError):
    """The Dask cluster could not be reached, or could not finish the work."""

    exit_code = 7


@dataclass(frozen=True, order=True)
class ReadFailure:
    """Why one file of one scene could not be read."""

    scene: str
    band: str
    cause: str
    permanent: bool = False
    """Whether the file is missing or damaged, as opposed to out of reach for now."""

    def __str__(self) -> str:
        return f"item {self.scene}, asset {self.band}: {self.cause}"


class UnreadableScenesError(SourceError):
    """Files that a catalogue lists are missing or damaged."""

    block: tuple[int, int, int, int] = (0, 0, 0, 0)
    """The row, column, height and width of the block that was being read, or zeros for none."""

    def __init__(self, failures: tuple[ReadFailure, ...]) -> None:
        super().__init__(failures)
        self.failures = failures

    def __str__(self) -> str:
        others = len({failure.scene for failure in self.failures}) - 1
        more = f" {others} more scenes failed too." if others else ""
        return printable(
            f"Cannot read {str(self.failures[0]).rstrip('.')}.{more} Run again once it is "
            'readable, or set on_unreadable = "skip" under [source] to go on without it.'
        )


_URL_QUERY = re.compile(r"(?<=[\w/])\?[\w.%-]+=[^\s'\"]*")
_URL_LOGIN = re.compile(r"(?<=://)[^/\s@]+@")

# Control characters besides tab and line feed, overrides of the direction of writing, and halves
# of surrogate pairs, which no stream can encode.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: str) -> str:
    """Spell out the characters that a terminal would obey, such as the escape as \\u001b.

    JSON and TOML spell them the same way, so printed JSON keeps its meaning.
    """
    return _UNPRINTABLE.sub(lambda found: f"\\u{ord(found[0]):04x}", text.replace("\r\n", "\n"))


def redact(text: str) -> str:
    """Remove the query and login of every URL in `text`, since tokens and keys travel there."""
    return _URL_LOGIN.sub("", _URL_QUERY.sub("", text))


def redact_values(value: Any) -> Any:
    """Apply `redact` to every text in a value of JSON's types, however deeply it is nested."""
    if isinstance(value, dict):
        return {key: redact_values(member) for key, member in value.items()}
    if isinstance(value, list):
        return [redact_values(member) for member in value]
    return redact(value) if isinstance(value, str) else value
