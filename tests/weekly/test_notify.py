"""Messages, through real SMTP and HTTP servers on loopback."""

import email
import email.policy
import hashlib
import json
import logging
import socket
from dataclasses import replace
from types import SimpleNamespace

import pytest
from aiosmtpd.controller import Controller

import canopywatch as cw
from canopywatch.fieldwork.notify import Notifier
from canopywatch.state.format import STATE_FOLDER
from support.dialects import BUILT_PERIOD
from support.watching import Watch
from support.weekly import MARKUP, SECRET

NOTIFY = {"urls_env": "FOREST_NOTIFY"}


class _Mailbox(list):
    async def handle_DATA(self, server, session, envelope):
        self.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
        return "250 OK"


@pytest.fixture
def mailbox():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    box = _Mailbox()
    box.url = f"mailto://127.0.0.1:{port}?smtp=127.0.0.1&from=job@example.org&to=crew@example.org"
    controller = Controller(box, hostname="127.0.0.1", port=port, server_hostname="localhost")
    controller.start()
    yield box
    controller.stop()


def test_a_failed_delivery_is_made_up_for_once_and_no_secret_shows(
    watch, items, hook, mailbox, monkeypatch, caplog
):
    caplog.set_level(logging.DEBUG, "apprise")
    caplog.set_level(logging.DEBUG, "urllib3")
    monkeypatch.setenv("FOREST_NOTIFY", f"{hook.url}, {mailbox.url}")
    hook.status = 500
    record = watch.run(items, notify=NOTIFY)
    assert "address 1 in FOREST_NOTIFY was not delivered" in record["warnings"][-1]
    assert (len(hook.messages), len(mailbox)) == (0, 1)
    assert mailbox[0]["Subject"] == "job: 1 alert"
    assert mailbox[0].get_content_type() == "text/plain"

    hook.status = 200
    for _ in range(2):
        watch.run(notify=NOTIFY)
        assert (len(hook.messages), len(mailbox)) == (1, 1)
    assert "Patch 2: 1.44 ha new" in hook.messages[0]["message"]
    assert MARKUP[:8] in hook.messages[0]["message"]
    assert SECRET not in caplog.text
    files = (path for path in watch.output.rglob("*") if path.is_file())
    assert not [path for path in files if SECRET.encode() in path.read_bytes()]


def release_key(address):
    return hashlib.sha256(address.encode()).hexdigest()[:4]


def told_paths(hook):
    return sorted(message["path"].rpartition("/")[2] for message in hook.messages)


@pytest.mark.parametrize(
    ("before", "after", "told"),
    [
        (["wrong"], ["right"], ["right"]),
        (["a", "wrong"], ["right", "a"], ["a", "a", "right"]),
        (["a", "wrong"], ["right"], ["a", "right"]),
    ],
)
def test_a_corrected_address_gets_the_undelivered_alerts(
    watch, items, hook, monkeypatch, before, after, told
):
    for secrets in (before, after, after):
        monkeypatch.setenv("FOREST_NOTIFY", " ".join(f"{hook.url}/{each}" for each in secrets))
        watch.run(items, notify=NOTIFY)
    assert told_paths(hook) == told
    record = json.loads(next(watch.output.rglob("notified.json")).read_text())
    assert record["json://"] == [{"run": 4, "stale": None}] * len(after)


@pytest.mark.parametrize(
    ("history", "sent_since"),
    [
        (["a://x a://wrong", "a://x", "a://x a://right"], 1),
        (["a://x b://wrong", "a://x", "a://x b://right"], 1),
        (["a://x b://wrong", "a://right"], 1),
        (["a://wrong b://wrong c://x", "c://x", "a://y c://x", "a://y b://right c://x"], 1),
        (["a://x b://wrong", "a://x", "a://x b://y", "a://x b://y c://right"], 4),
        (["a://x b://y", "a://x", "a://x b://right"], 3),
    ],
)
def test_the_debt_of_a_removed_address_reaches_its_successor(
    tmp_path, monkeypatch, history, sent_since
):
    sent = {}

    def tell(self, address, before, manifest):
        sent[address.partition("://")[2]] = before.run
        return None if "wrong" in address else replace(before, run=manifest.run)

    monkeypatch.setattr(Notifier, "_tell", tell)
    job = Watch(tmp_path).job()
    for last_run, addresses in enumerate(history, 1):
        notifier = Notifier(job, tuple(addresses.split()))
        notifier.begin(SimpleNamespace(run=last_run))
        notifier.finish(SimpleNamespace(run=last_run + 1))
    assert sent["right"] == sent_since


def test_a_restart_after_a_damaged_manifest_still_tells_its_alerts(watch, items, hook):
    for _ in range(2):
        watch.run(notify=NOTIFY)
    (watch.output / STATE_FOLDER / "zarr.json").write_text("{")
    watch.run(items, restart=True, notify=NOTIFY)
    assert len(hook.messages) == 1 and "1.44 ha new" in hook.messages[0]["message"]


def test_addresses_with_one_hash_are_both_told(watch, items, hook, monkeypatch):
    by_key, number = {}, 0
    while (other := by_key.setdefault(release_key(f"{hook.url}/{number}"), number)) == number:
        number += 1
    monkeypatch.setenv("FOREST_NOTIFY", f"{hook.url}/{other} {hook.url}/{number}")
    watch.run(items, notify=NOTIFY)
    assert told_paths(hook) == sorted([str(other), str(number)])


@pytest.mark.parametrize(("known", "run", "count"), [("", 1, 0), ("", 0, 1), ("/wrong", 0, 1)])
def test_the_record_of_a_release_is_honoured(watch, hook, known, run, count):
    file, key = watch.output / STATE_FOLDER / "notified.json", release_key(hook.url + known)
    file.write_text(json.dumps({key: {"run": run}}))
    watch.run(notify=NOTIFY)
    assert len(hook.messages) == count and f'"{key}"' not in file.read_text()


def test_a_failure_is_told_and_still_raised(watch, hook):
    (watch.folder / "items.json").write_text("{")
    with pytest.raises(cw.InputError):
        watch.run(notify=NOTIFY)
    assert [message["title"] for message in hook.messages] == ["job: the run failed"]
    assert "not STAC JSON" in hook.messages[0]["message"]


@pytest.mark.parametrize("end", [None, "2099-12-31"])
def test_stale_data_are_told_once(watch, hook, end):
    for _ in range(2):
        watch.run(notify=NOTIFY, period=BUILT_PERIOD | {"end": end})
    assert [message["title"] for message in hook.messages] == ["job: the maps are out of date"]


@pytest.mark.parametrize(
    ("value", "text"), [("", "not set here"), (f"nosuch://{SECRET}", "Address 1")]
)
def test_unusable_addresses_are_refused_without_being_quoted(watch, monkeypatch, value, text):
    monkeypatch.setenv("FOREST_NOTIFY", value)
    with pytest.raises(cw.InputError, match=text) as refusal:
        watch.run(notify=NOTIFY)
    assert SECRET not in str(refusal.value)
