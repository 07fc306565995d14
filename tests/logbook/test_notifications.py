"""Alerts reach a webhook and a mail server, once, and no secret gets out."""

import contextlib
import email
import email.policy
import json
import signal
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
from aiosmtpd.controller import Controller

from stabvard.daemon.notifications.outbox import (
    HELD_FOR,
    MOST_WAITING,
    Message,
    Outbox,
    OutboxState,
)
from tests.support.daemons import T0, append, following
from tests.support.processes import eventually, fetch, free_port

SECRET = "hunter2secret"
LIMIT = {"far": {"kind": "limit", "max_abs": "100ns"}}


@contextlib.contextmanager
def webhook(port, status=200):
    got = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            got.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", port), Hook) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield got
        finally:
            server.shutdown()


@contextlib.contextmanager
def mail_server(port):
    got = []

    class Mailbox:
        async def handle_DATA(self, server, session, envelope):
            got.append(email.message_from_bytes(envelope.content, policy=email.policy.default))
            return "250 OK"

    controller = Controller(Mailbox(), hostname="127.0.0.1", port=port)
    controller.start()
    try:
        yield got
    finally:
        controller.stop()


def urls(hook, mail):
    addresses = "from=lab@example.org&to=keeper@example.org&format=text"
    return [
        f"json://user:{SECRET}@127.0.0.1:{hook}/{SECRET}",
        f"mailto://127.0.0.1:{mail}?{addresses}&name={SECRET}",
    ]


def readings(slots, offset):
    noise = 1e-10 * np.random.default_rng(slots.start).standard_normal(len(slots))
    return [f"{T0 + k} {offset + x}" for k, x in zip(slots, noise, strict=True)]


def test_an_alert_arrives_once_though_the_receivers_are_down_and_the_daemon_restarts(
    cli, lab, tmp_path
):
    hook, mail, log = free_port(), free_port(), tmp_path / "log"
    (tmp_path / "urls").write_text("# the keeper\n" + "\n".join(urls(hook, mail)))
    daemon = lab.daemon(**following(log, alerts=LIMIT), notify={"url_file": "urls"})
    append(log, readings(range(100), 0) + readings(range(100, 200), 5e-7))
    daemon.until("notifications_waiting", 2).logged("is not reached", 2)
    assert cli("status", "--config", daemon.config) == 3
    shown = [
        cli.out,
        fetch(f"{daemon.url}/metrics"),
        *map(str, map(daemon.api, ("channels", "events"))),
    ]
    assert "receiver 1 (json) is not reached" in cli.out
    daemon.stop(signal.SIGKILL)
    daemon.start().until("notifications_waiting", 2)
    with webhook(hook) as posts, mail_server(mail) as mails:
        daemon.until("notifications_waiting", 0)
        assert daemon.stop() == 0 and daemon.start().url
        reason = "swap\r\nBcc: other@example.org <b>"
        stretch = "--from", T0 + 199, "--to", T0 + 999
        assert (
            cli(
                "exclude", "--config", daemon.config, "--channel", "c", *stretch, "--reason", reason
            )
            == 0
        )
        append(log, readings(range(200, 300), 5e-7))
        eventually(lambda: len(posts) > 1 and len(mails) > 1)
    assert [each["title"] for each in posts] == ["c: far is firing", "c: far has resolved"]
    assert [each["Subject"] for each in mails] == [each["title"] for each in posts]
    for body in (posts[0]["message"], mails[0].get_content()):
        assert "Since: 2026-03-04T10:16:47Z" in body
        assert "Why: the time error is +500 ns, beyond the limit of +100 ns" in body
    assert mails[1]["Bcc"] is None and "swap\\r\\nBcc" in mails[1].get_content()
    stored = b"".join(path.read_bytes() for path in (tmp_path / "stabvard").glob("stabvard.db*"))
    assert not any(SECRET in text for text in (daemon.log, *shown, stored.decode("latin-1")))


def test_a_receiver_that_never_answers_holds_up_no_sample(lab, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        url = f"json://127.0.0.1:{deaf.getsockname()[1]}/?rto=600"
        daemon = lab.daemon(**following(tmp_path / "log", alerts=LIMIT), notify={"urls": url})
        append(tmp_path / "log", readings(range(100), 5e-7))
        deaf.settimeout(60)
        with deaf.accept()[0]:
            append(tmp_path / "log", readings(range(100, 200), 5e-7))
            daemon.report("c", 200)
            assert daemon.stop() == 0


def test_the_test_message_and_a_bad_url(cli, lab, tmp_path):
    hook, mail, settings = free_port(), free_port(), following(tmp_path / "log")
    config = lab.configure(**settings, notify={"urls": urls(hook, mail)})
    with webhook(hook, 403), mail_server(mail) as mails:
        assert cli("notify-test", "--config", config) == 1
    assert cli.out == "receiver 1 (json): it answered with status 403\nreceiver 2 (mailto): sent\n"
    assert mails[0]["Subject"] == "stabvard: a test message"
    for url in (f"nothing://{SECRET}", SECRET):
        assert cli("check", "--config", lab.configure(**settings, notify={"urls": [url]})) == 78
        assert "cannot use URL 1" in cli.err and SECRET not in cli.err


def test_only_the_reference_is_told_of_when_it_steps(lab, tmp_path):
    hook, log, steps = free_port(), tmp_path / "log", {"steps": {"kind": "jump"}}
    settings = following(log, alerts=steps)
    settings["channels"] = {name: settings["channels"]["c"] | {"select": name} for name in "abc"}
    groups, notify = (
        {"lab": {"channels": list("abc"), "alerts": steps}},
        {"urls": urls(hook, 1)[:1]},
    )
    phases = 1e-11 * np.random.default_rng(0).standard_normal((4, 3000)).cumsum(axis=1)
    phases[3, 1500:] += 1e-8
    text = [
        f"{T0 + k} {name} {phases[row, k] - phases[3, k]}"
        for k in range(3000)
        for row, name in enumerate("abc")
    ]
    with webhook(hook) as posts:
        daemon = lab.daemon(**settings, groups=groups, notify=notify)
        append(log, text[: 3 * 1700])
        eventually(lambda: posts)
        assert "members' alerts are held back" in posts[0]["message"]
        eventually(
            lambda: "its reference is blamed" in daemon.api("channels")["channels"][0]["health"]
        )
        append(log, text[3 * 1700 :])
        eventually(lambda: len(posts) > 1)
        daemon.until("alert_firing", 0).until("notifications_waiting", 0)
    titles = ["lab.reference: steps is firing", "lab.reference: steps has resolved"]
    assert [each["title"] for each in posts] == titles


def outbox():
    box = Outbox(OutboxState())
    box.set_receivers(["x"])
    return box


@pytest.mark.parametrize(
    ("blames", "is_told"),
    [
        ({1: "nobody"}, False),
        ({HELD_FOR + 1: "nobody"}, True),
        ({1: "member"}, True),
        ({100: "reference", 5000: "reference", 5001: "nobody"}, False),
        ({100: "reference", 101 + HELD_FOR: "nobody"}, True),
    ],
)
def test_a_members_alert_waits_for_the_groups_verdict(blames, is_told):
    box = outbox()
    box.add(Message("a", "worse", True, 0, "why"), 0, may_be_held_back=True)
    for now, blame in blames.items():
        box.release(now, lambda _, blame=blame: blame)
    assert bool(box.next_letter("x")) == is_told


def test_a_flood_is_one_summary_that_keeps_what_still_fires():
    box = outbox()
    for k in range(MOST_WAITING + 100):
        box.add(Message("flapping", "far", k % 2 == 0, k, "why"), k)
        if k == 200:
            box.add(Message("broken", "far", True, k, "why"), k)
    letter = box.next_letter("x")
    assert letter.title == "601 alert changes; 1 of these alerts still fire"
    assert "broken: far is firing" in letter.body and len(letter.body.splitlines()) == 41
    box.add(Message("later", "far", True, 0, "why"), 0)
    box.sent("x", letter)
    assert box.next_letter("x").title == "later: far is firing"
