"""Short messages after a run, through Apprise: on alerts, early warnings, failure and stale data.

The output remembers, for each address, up to which run it has been told. So alerts arrive at least
once: after a failed delivery, the next run sends all that is due.

Any part of an address but its scheme may be a secret, and even a short hash would let someone test
guesses. So the record knows an address only by its scheme and its place among those of that scheme.
Wherever that leaves a doubt about who is owed alerts, all who might be are sent them.
"""

import hashlib
import json
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from datetime import date
from operator import attrgetter
from typing import Any, Self

import pandas as pd

from canopywatch.core.dates import today
from canopywatch.core.record import area_title
from canopywatch.display import get_logger, one_line
from canopywatch.errors import BusyError, CanopywatchError, InputError, redact
from canopywatch.fieldwork.alerts import Alerts, alerts, describe_areas, describe_past
from canopywatch.fieldwork.early import DueWarnings, warnings_of, why_no_warnings
from canopywatch.io.storage import Folder
from canopywatch.job import Job
from canopywatch.products.news import areas_as_text
from canopywatch.state.format import NOTIFIED_FILE
from canopywatch.state.manifest import Manifest
from canopywatch.state.output import Output

logger = get_logger(__name__)

_LISTED, _LONGEST_NAME, _LONGEST_ERROR = 5, 60, 500
_FACTS = {
    "change_kind": "{}",
    "alert_stands": "stand {}",
    "alert_stand_groups": "in {}",
    "neighbours": "next to patch {}",
    "review": "marked {}",
}
_TALKATIVE_LOGGERS = ("apprise", "urllib3.connectionpool", "urllib3.connection")


@dataclass(frozen=True)
class _Told:
    """What one address has been told."""

    run: int
    stale: str | None = None
    """The day of the newest scene, if the address knows that the maps have stopped at it."""
    early: int = 0
    """The last run whose open early warnings the address was told."""

    def to_dict(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value or name != "early"}


_Record = dict[str, list[_Told]]
"""By scheme, an entry for each address in the order in which they are given."""
_REMOVED = "removed"
"""The record's key for addresses that were removed while they were owed alerts."""
_run_of = attrgetter("run")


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
        """Fit the record to the addresses before the run, so that a kill cannot lose its news."""
        if not self.addresses:
            return
        last_run, groups, stored = previous.run if previous else 0, self._by_scheme(), self._load()
        if not previous:
            # Without a manifest, runs count on from the archive, and so may repeat told numbers.
            latest = _Told(Output(Folder(self.job.output)).last_archived_run())
            stored = {s: [min(e, latest, key=_run_of) for e in own] for s, own in stored.items()}
        removed = stored.pop(_REMOVED, [])
        added = len(self.addresses) - sum(map(len, stored.values()))
        kept = {s: own for s, own in stored.items() if len(own) == len(groups.get(s, ()))}
        # An address that has gone may have come back corrected, so others inherit its debt.
        loose = [entry for scheme in stored.keys() - kept.keys() for entry in stored[scheme]]
        if added > 0:
            loose += removed
            removed = sorted(removed, key=_run_of)[:-added]
        early = max((entry.early for entry in loose), default=0)
        owed = _Told(min([last_run, *map(_run_of, loose)]), early=early)
        if added < 0 and owed.run < last_run:
            # Its successor may be any of the remaining addresses, or one that is added later.
            kept = {
                scheme: [replace(min(entry, owed, key=_run_of), early=entry.early) for entry in own]
                for scheme, own in kept.items()
            }
            removed += [owed] * -added
        told = {scheme: kept.get(scheme, [owed] * len(own)) for scheme, own in groups.items()}
        self._save(told | ({_REMOVED: removed} if removed else {}))

    def finish(self, manifest: Manifest) -> list[str]:
        """Send each address what it has not been told, and return a warning for each failure."""
        if not self.addresses:
            return []
        if "early" in self.job.notify.on and (why := why_no_warnings(manifest.record)):
            logger.warning('"early" under [notify] on has no effect. %s', why)
        told, failed = self._load(), []
        for scheme, addresses in self._by_scheme().items():
            entries = told.setdefault(scheme, [_Told(manifest.run - 1)] * len(addresses))
            runs = [entry.run for entry in entries]
            has_caught_up = False
            for place in sorted(range(len(addresses)), key=runs.__getitem__):
                # The addresses may have changed places since one fell behind. So once that place
                # has caught up, the others get the same alerts.
                is_behind = runs[place] < max(runs)
                since = min(runs) if is_behind or has_caught_up else runs[place]
                before = replace(entries[place], run=since)
                after = self._tell(addresses[place], before, manifest)
                if after is None:
                    failed.append(self.addresses.index(addresses[place]) + 1)
                elif is_behind and not has_caught_up:
                    has_caught_up = True
                    entries[:] = [replace(entry, run=since) for entry in entries]
                entries[place] = after or before
                self._save(told)
        return [
            f"The message to address {number} in {self.job.notify.urls_env} was not delivered. "
            "The next run tries again."
            for number in sorted(failed)
        ]

    def _tell(self, address: str, before: _Told, manifest: Manifest) -> _Told | None:
        """Send an address what is due, and return what it then knows, or None on failure."""
        notify, subjects, lines = self.job.notify, [], []
        age = (today() - manifest.last_scene).days
        is_open = manifest.record.follows_the_present
        is_stale = "stale" in notify.on and is_open and age > notify.stale_days
        is_due = "alerts" in notify.on and before.run < manifest.run
        if is_due and len(news := self._news(before.run)):
            subjects.append(f"{len(news):,} alert{'s' * (len(news) > 1)}")
            lines += [*describe_news(news, manifest.last_scene), *manifest.record.warnings[:1]]
        due = self._due_warnings(before, manifest)
        subjects += due.subjects()
        lines += due.lines()
        stale_since = str(manifest.last_scene) if is_stale else None
        if is_stale and before.stale != stale_since:
            subjects.append("the maps are out of date")
            lines.append(f"The newest scene is of {stale_since}, {age:,} days ago.")
        if subjects and not self._send(address, ", and ".join(subjects), lines):
            return None
        return _Told(
            manifest.run, stale_since, manifest.run if "early" in notify.on else before.early
        )

    def _due_warnings(self, before: _Told, manifest: Manifest) -> DueWarnings:
        """Return the open warnings that an address lacks, and the ends of those it was told."""
        on = self.job.notify.on
        is_concerned = "early" in on or before.early
        rows = warnings_of(Output(Folder(self.job.output)), manifest) if is_concerned else []
        known = min(before.run, before.early)
        issued = [row for row in rows if row["state"] == "open" and row["run"] > known]
        told = (row for row in rows if row["run"] <= before.early)
        closed = [row for row in told if (row["closed_run"] or 0) > before.run]
        return DueWarnings(
            issued if "early" in on else [],
            [row for row in closed if row["state"] == "withdrawn"],
            # Where alerts are sent, the alert itself refers to its warning.
            [row for row in closed if row["state"] == "confirmed" and "alerts" not in on],
        )

    def _by_scheme(self) -> dict[str, list[str]]:
        groups = defaultdict(list)
        for address in self.addresses:
            groups[f"{address.partition('://')[0].lower()}://"].append(address)
        return dict(groups)

    def _news(self, since: int) -> "Alerts | tuple[()]":
        if Output(Folder(self.job.output)).last_archived_run() <= since:
            return ()
        return alerts(self.job, since=since)

    def _send(self, address: str, subject: str, lines: list[str]) -> bool:
        title = one_line(f"{area_title(self.job.settings())}: {subject}")
        body = "\n".join([*lines, *filter(None, [self.job.notify.link])])
        # A plug-in's own error might quote the address.
        with suppress(Exception), _apprise() as sender:
            return bool(sender.add(address) and sender.notify(body, title, body_format="text"))
        return False

    def _load(self) -> _Record:
        with suppress(FileNotFoundError, ValueError, TypeError, AttributeError):
            stored = json.loads(self._state.read(NOTIFIED_FILE))
            if any(isinstance(entry, dict) for entry in stored.values()):
                return self._migrate({key: _Told(**entry) for key, entry in stored.items()})
            return {scheme: [_Told(**entry) for entry in own] for scheme, own in stored.items()}
        return {}

    def _migrate(self, by_hash: dict[str, _Told]) -> _Record:
        """Convert the record of a release, which knew each address by four digits of its hash.

        An address that it does not know may be a corrected one, and inherits the oldest debt.
        """
        keys = {each: hashlib.sha256(each.encode()).hexdigest()[:4] for each in self.addresses}
        gone = [entry.run for key, entry in by_hash.items() if key not in keys.values()]
        unknown = _Told(min(gone, default=max(entry.run for entry in by_hash.values())))
        return {
            scheme: [by_hash.get(keys[address], unknown) for address in addresses]
            for scheme, addresses in self._by_scheme().items()
        }

    def _save(self, told: _Record) -> None:
        stored = {scheme: [entry.to_dict() for entry in own] for scheme, own in told.items()}
        self._state.write(NOTIFIED_FILE, json.dumps(stored).encode())


def describe_news(news: Any, last_scene: date) -> Iterator[str]:
    """Yield the lines of the message about some `Alerts`."""
    yield f"{describe_areas(news.table)}, with scenes up to {last_scene}."
    for _, row in news.table.head(_LISTED).iterrows():
        when = f"{row['when'][0].upper()}{row['when'][1:]}. " if pd.notna(row["when"]) else ""
        facts = [areas_as_text(row["new_ha"], row["worsened_ha"], row["area_ha"])]
        if row["new_ha"] and row["alert"] != "new":
            facts.append(f"in a known patch of {row['patch_area_ha']:,.2f} ha")
        for name, form in _FACTS.items():
            if isinstance(row[name], str):
                facts.append(form.format(one_line(row[name], _LONGEST_NAME)))
        place = f"lon {row['lon']:.5f}, lat {row['lat']:.5f}"
        yield f"{when}Patch {row['patch_id']}: {', '.join(facts)}; {place}"
        yield from (f"  {line}" for line in describe_past(row))
    if len(news) > _LISTED:
        yield f"`canopywatch alerts` lists the other {len(news) - _LISTED:,}."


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
