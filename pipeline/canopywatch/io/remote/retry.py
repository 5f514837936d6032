"""Telling transient faults from permanent ones, and repeating requests after the former."""

import random
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http.client import responses
from time import sleep
from typing import Protocol, Self, TypeVar

from canopywatch.display import get_logger
from canopywatch.errors import ReadFailure, SourceError, redact

logger = get_logger(__name__)

T = TypeVar("T")

FIRST_WAIT_S = 0.15
MAX_BACKOFF_S = 60
MAX_RETRY_AFTER_S = 300
USUAL_RETRIES = 5
THROTTLED_WAIT_S = 600
"""How long a request waits in all for a quota to recover, however many tries that takes."""

# Earth Search throttles with 403, and an expired token gives it too.
_TRANSIENT_STATUSES = (403, 408, 425, 429)
_GONE_STATUSES = (404, 410)


class UnreadableFileError(SourceError):
    """A file or a page could not be read. The message is the bare cause, free of tokens."""

    permanent = False
    """Whether the file itself is at fault. A refusal or a network fault says nothing about it."""

    def __init__(self, cause: str, status: int | None = None) -> None:
        super().__init__(redact(cause))
        self.status = status

    def as_failure(self, scene: str, band: str) -> ReadFailure:
        """Describe this fault as that of one band of the scene with the given id."""
        return ReadFailure(scene, band, str(self), self.permanent)


class BrokenFileError(UnreadableFileError):
    """A file is missing, damaged or unusable, so that trying again will not help."""

    permanent = True


class TransientError(UnreadableFileError):
    """A fault that may be gone at the next try."""

    retry_after_s = 0.0


class RetrySettings(Protocol):
    """The keys of a job's [source] that govern retries."""

    @property
    def retries(self) -> int: ...

    @property
    def timeout_s(self) -> float: ...


@dataclass(frozen=True)
class RetryPolicy:
    """How often a failed request is repeated, and how long an answer is awaited."""

    retries: int = USUAL_RETRIES
    timeout_s: float = 60
    """The longest time for which a server may be silent."""

    @classmethod
    def of(cls, source: RetrySettings) -> Self:
        return cls(source.retries, source.timeout_s)

    def run(self, attempt: Callable[[], T], *, throttling: Collection[int] = ()) -> T:
        """Return the result of `attempt`, which is called again while it raises `TransientError`.

        HTTP 429 and the statuses in `throttling` mean that a quota is used up, which can last for
        minutes. They use up no retries until `THROTTLED_WAIT_S` have passed, unless the policy
        has fewer retries than usual, as those have who prefer to fail soon.
        """
        backoff_s, tries, failures, waited_s = FIRST_WAIT_S, 0, 0, 0.0
        patience_s = THROTTLED_WAIT_S if self.retries >= USUAL_RETRIES else 0
        while True:
            try:
                return attempt()
            except TransientError as fault:
                tries += 1
                is_throttled = fault.status in (429, *throttling)
                failures += not is_throttled
                if (tries if waited_s >= patience_s else failures) > self.retries:
                    count = f" ({tries} tries)" if self.retries else ""
                    raise UnreadableFileError(f"{fault}{count}", fault.status) from None
                # Jitter keeps the threads that failed together from returning together.
                wait_s = fault.retry_after_s + backoff_s * random.uniform(0.5, 1)
                logger.info("Trying again in %.1f s: %s", wait_s, fault)
            sleep(wait_s)
            waited_s += wait_s
            backoff_s = min(3 * backoff_s, MAX_BACKOFF_S)


def status_error(url: str, status: int, retry_after: str | None = None) -> UnreadableFileError:
    """Return the error that an HTTP status stands for."""
    cause = f"{url} answered HTTP {status} {responses.get(status, '')}".rstrip()
    if status in _GONE_STATUSES:
        return BrokenFileError(cause, status)
    if status not in _TRANSIENT_STATUSES and (status < 500 or status == 501):
        return UnreadableFileError(cause, status)
    fault = TransientError(cause, status)
    fault.retry_after_s = min(max(0, _seconds(retry_after or "0")), MAX_RETRY_AFTER_S)
    return fault


def _seconds(retry_after: str) -> float:
    """Return the wait that a Retry-After header asks for, in seconds or as a date."""
    try:
        return float(retry_after)
    except ValueError:
        try:
            return (parsedate_to_datetime(retry_after) - datetime.now(UTC)).total_seconds()
        except (TypeError, ValueError):
            return 0
