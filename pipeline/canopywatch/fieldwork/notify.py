"""Short messages after a run, through Apprise: on new alerts, on failure and on stale data.

The output remembers, for each address, up to which run it has been told. So a failed delivery
loses nothing, and the next run sends all that is due. Addresses hold secrets, so none is logged or
stored: the record knows each by four digits of its hash.
"""

import hashlib
import json
import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

from canopywatch.core.dates import today
from canopywatch.core.record import area_title
from canopywatch.errors import BusyError, CanopywatchError, InputError, redact
from canopywatch.fieldwork.alerts import Alerts, alerts
from canopywatch.io.storage import Folder
from canopywatch.job import Job
from canopywatch.state.format import NOTIFIED_FILE
from canopywatch.state.manifest import Manifest
from canopywatch.state.output import Output

logger = logging.getLogger(__name__)

_LISTED, _LONGEST_NAME, _LONGEST_ERROR = 5, 60, 500
_TALKATIVE_LOGGERS = ("apprise", "urllib3.connectionpool", "urllib3.connection")


@dataclass(frozen=True, repr=False)
class Notifier:
    """Sends a job's messages. A job without [notify] has no addresses, and nothing is sent."""

    job: Job
    addresses: tuple[str, ...]

    @classmethod
    def of(cls, job: Job) -> Self:
        """Read the addresses from the environment, and refuse any that Apprise does not know."""
        if not (variable := job.notify.urls_env):
            return cls(job, ())
        text = os.environ.get(variable, "").strip().strip("\"'")
        addresses = tuple(dict.fromkeys(filter(None, re.split(r"[\s,;]+(?=[\w+-]+://)", text))))
        if not addresses:
            raise InputError(
                f"[notify] urls_env names {variable}, which is not set here. Put Apprise URLs in "
                "it, also where the scheduler runs the job, or remove [notify]."
            )
        for number, address in enumerate(addresses, 1):
            with _apprise() as sender:
                if not sender.add(address):
                    raise InputError(
                        f"Address {number} in {variable} is no URL that Apprise knows. Write it "
                        "like mailtos://user:password@example.org or ntfys://topic."
                    )
        return cls(job, addresses)

    @property
    def _state(self) -> Folder:
        return Output(Folder(self.job.output)).state

    @contextmanager
    def reporting_failure(self) -> Iterator[None]:
        """Send a message if the body fails for any reason but another run's lock."""
        try:
            yield
        except Exception as error:
            if "failure" in self.job.notify.on and not isinstance(error, BusyError):
                known = isinstance(error, CanopywatchError)
                cause = redact(str(error) if known else f"{type(error).__name__}: {error}")
                for address in self.addresses:
                    self._send(address, "the run failed", [cause[:_LONGEST_ERROR]])
            raise

    def begin(self, previous: Manifest | None) -> None:
        """Enter new addresses in the record before the run, so that a kill cannot lose its news."""
        told = self._load()
        new = {
            _key(address): {"run": previous.run if previous else 0} for address in self.addresses
        }
        if new.keys() - told.keys():
            self._save(new | told)

    def finish(self, manifest: Manifest) -> list[str]:
        """Send each address what it has not been told, and return a warning for each failure."""
        told, warnings, notify = self._load(), [], self.job.notify
        age = (today() - manifest.last_scene).days
        is_open = manifest.record.follows_the_present
        is_stale = "stale" in notify.on and is_open and age > notify.stale_days
        for number, address in enumerate(self.addresses, 1):
            before = told.get(_key(address), {})
            since, subjects, lines = min(before.get("run", 0), manifest.run), [], []
            if "alerts" in notify.on and since < manifest.run and len(news := self._news(since)):
                subjects.append(f"{len(news):,} alert{'s' * (len(news) > 1)}")
                lines += [
                    *describe_news(news, manifest.last_scene),
                    *manifest.record.warnings[:1],
                ]
            stale_since = str(manifest.last_scene) if is_stale else None
            if is_stale and before.get("stale") != stale_since:
                subjects.append("the maps are out of date")
                lines.append(f"The newest scene is of {stale_since}, {age:,} days ago.")
            if not subjects or self._send(address, ", and ".join(subjects), lines):
                told[_key(address)] = {"run": manifest.run, "stale": stale_since}
                self._save(told)
            else:
                warnings.append(
                    f"The message to address {number} in {notify.urls_env} was not delivered. The "
                    "next run tries again."
                )
        return warnings

    def _news(self, since: int) -> "Alerts | tuple[()]":
        if Output(Folder(self.job.output)).last_archived_run() <= since:
            return ()
        return alerts(self.job, since=since)

    def _send(self, address: str, subject: str, lines: list[str]) -> bool:
        title = _one_line(f"{area_title(self.job.settings())}: {subject}")
        body = "\n".join([*lines, *filter(None, [self.job.notify.link])])
        # A plug-in's own error might quote the address.
        with suppress(Exception), _apprise() as sender:
            return bool(sender.add(address) and sender.notify(body, title, body_format="text"))
        return False

    def _load(self) -> dict[str, dict[str, Any]]:
        if self.addresses:
            with suppress(FileNotFoundError, ValueError, TypeError):
                return dict(json.loads(self._state.read(NOTIFIED_FILE)))
        return {}

    def _save(self, told: dict[str, dict[str, Any]]) -> None:
        self._state.write(NOTIFIED_FILE, json.dumps(told).encode())


def _key(address: str) -> str:
    return hashlib.sha256(address.encode()).hexdigest()[:4]


def describe_news(news: Any, last_scene: date) -> Iterator[str]:
    """Yield the lines of the message about some `Alerts`."""
    yield f"{news.table['area_ha'].sum():,.2f} ha are new or worse, with scenes up to {last_scene}."
    for _, row in news.table.head(_LISTED).iterrows():
        facts = [f"{row['area_ha']:.2f} ha {row['alert']}", row["change_kind"], row["stands"]]
        told = ", ".join(_one_line(fact)[:_LONGEST_NAME] for fact in facts if isinstance(fact, str))
        yield f"Patch {row['patch_id']}: {told}; lon {row['lon']:.5f}, lat {row['lat']:.5f}"
    if len(news) > _LISTED:
        yield f"`canopywatch alerts` lists the other {len(news) - _LISTED:,}."


def _one_line(text: str) -> str:
    return " ".join(text.split())


@contextmanager
def _apprise() -> Iterator[Any]:
    """Yield an empty sender, with the logs switched off in which addresses would appear."""
    from apprise import Apprise

    loggers = {log: log.disabled for log in map(logging.getLogger, _TALKATIVE_LOGGERS)}
    try:
        for log in loggers:
            log.disabled = True
        yield Apprise()
    finally:
        for log, was_disabled in loggers.items():
            log.disabled = was_disabled
