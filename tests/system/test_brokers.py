"""What real brokers do, through a real Mosquitto."""

import json
import resource
import signal
import subprocess
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import paho.mqtt.client as paho
import pytest

from tests.support import marks
from tests.support.capped_broker import CappedBroker
from tests.support.channels import close, curve
from tests.support.daemons import PHASE, T0, exported, one_channel, tagged
from tests.support.old_broker import OldBroker
from tests.support.processes import TOOL_ENV, eventually, tool

OPEN = "allow_anonymous true\n"
A_COPY_FOR_EACH_SUBSCRIPTION = OPEN + "allow_duplicate_messages true\n"
NO_SILENCE = {"input": "phase", "stale_after": "1h"}


def as_version(lab, broker, version):
    return broker if version == 5 else lab.enter_context(closing(OldBroker(broker)))


def leave_a_session(broker, identifier, topic):
    """As a release that spoke MQTT 3.1.1 would."""
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, identifier, clean_session=False)
    granted = []
    client.on_subscribe = lambda *_: granted.append(True)
    client.connect("127.0.0.1", broker.port)
    client.subscribe(topic, 1)
    eventually(lambda: client.loop(0.1) or granted)
    client.disconnect()


@pytest.mark.parametrize("answers", [True, False])
def test_a_broker_without_mqtt_5_is_used_all_the_same(lab, answers):
    broker = lab.broker()
    old = lab.enter_context(closing(OldBroker(broker, answers=answers)))
    daemon = lab.daemon(**one_channel(old), commit_interval="1h").until("source_up", 1)
    broker.publish("t", tagged(range(500)))
    daemon.report("c", 500)
    assert daemon.stop() == 0
    broker.publish("t", tagged(range(500, 600)))
    assert daemon.start().report("c", 600)["missing"] == 0
    assert "speaks only MQTT 3.1.1" in daemon.log
    assert daemon.metric("source_failures_total") == 0


def test_the_backlog_of_an_mqtt_3_session_is_kept(lab):
    broker = lab.broker()
    leave_a_session(broker, "upgraded", "t")
    broker.publish("t", tagged(range(1000)))
    config = one_channel(broker)
    config["sources"]["lab"] = broker.source | {"client_id": "upgraded"}
    daemon = lab.daemon(**config, commit_interval="1h")
    assert daemon.report("c", 1000)["missing"] == 0
    broker.publish("t", tagged(range(1000, 2000)))
    assert daemon.report("c", 2000)["missing"] == 0


@pytest.mark.parametrize("version", [3, 5])
def test_overlapping_subscriptions_count_a_reading_once(lab, version):
    broker = lab.broker(A_COPY_FOR_EACH_SUBSCRIPTION)
    daemon = lab.daemon(
        sources={"lab": as_version(lab, broker, version).source},
        defaults={"source": "lab", **NO_SILENCE},
        channels={"cs-{}": {"topic": "lab/cs/+"}, "phase-{}": {"topic": "lab/+/phase"}},
    ).until("source_up", 1)
    broker.publish("lab/cs/phase", [0, 0, 1, 1, 1, 0])
    broker.publish("lab/rb/phase", [0])
    daemon.until("samples_total", 1, channel="phase-rb")
    for name in ("cs-phase", "phase-cs"):
        assert curve(daemon.report(name, 6))[1] == close((3 / 8) ** 0.5)


def test_a_subscription_left_in_the_session_counts_no_reading_twice(lab):
    broker = lab.broker(A_COPY_FOR_EACH_SUBSCRIPTION)
    leave_a_session(broker, "inherited", "#")
    config = one_channel(broker, **NO_SILENCE)
    config["sources"]["lab"] = broker.source | {"client_id": "inherited"}
    daemon = lab.daemon(**config).until("source_up", 1)
    broker.publish("t", [0, 0, 1, 1, 1, 0, "end"])
    eventually(lambda: daemon.metric("rejected_samples_total"))
    assert curve(daemon.report("c", 6))[1] == close((3 / 8) ** 0.5)


def test_two_templates_on_one_topic_both_make_their_channel(lab):
    broker = lab.broker()
    daemon = lab.daemon(
        sources={"lab": broker.source},
        defaults={"source": "lab", "format": "ticc", "topic": "ticc/+"},
        channels={f"{side}-{{}}": {"select": f"ch{side}"} for side in "AB"},
    ).until("source_up", 1)
    broker.publish("ticc/one", [f"{k}.1 chA" for k in range(1, 6)])
    daemon.until("samples_total", 5)
    broker.publish("ticc/one", [f"{k}.2 chB" for k in range(1, 4)])
    daemon.until("samples_total", 3, channel="B-one").report("A-one", 5)


@pytest.mark.parametrize("version", [3, 5])
def test_input_goes_on_when_the_broker_allows_only_qos_0(lab, version):
    broker = lab.broker(OPEN + "max_qos 0\n")
    config = one_channel(broker, tau0=0.1, stale_after=0.5)
    config["sources"]["lab"] = as_version(lab, broker, version).source | {"alert_topic": "alerts"}
    daemon = lab.daemon(**config).until("source_up", 1).logged("alert stale firing")
    with broker.client() as client:
        eventually(lambda: client.publish("t", 0) and daemon.metric("samples_total") > 5)
    assert daemon.metric("channel_warning", warning="qos") == 1
    assert "grants only QoS 0" in daemon.log


def test_a_topic_that_the_access_rules_deny_is_named_as_a_cause(lab):
    (lab.folder / "acl").write_text("topic write t\n")
    broker = lab.broker(OPEN + f"acl_file {lab.folder}/acl\n")
    daemon = lab.daemon(**one_channel(broker, tau0=0.1, stale_after=2)).until("source_up", 1)
    broker.publish("t", [0])
    daemon.logged("check the broker's access rules")
    assert daemon.metric("samples_total") == 0


def test_the_subscription_waits_behind_a_long_backlog(lab):
    broker = lab.broker()
    daemon = lab.daemon(**one_channel(broker)).until("source_up", 1)
    assert daemon.stop() == 0
    broker.publish_many("t", [f"{T0 + slot} 0" for slot in range(60_000)])
    assert daemon.start().report("c", 60_000)["missing"] == 0
    assert daemon.until("source_up", 1).metric("source_failures_total") == 0


def test_monitoring_goes_on_while_the_disk_is_full(lab, cli):
    """More comes meanwhile than the broker would send without an acknowledgement."""
    broker = lab.broker()
    daemon = lab.daemon(**one_channel(broker), commit_interval=0.1).until("source_up", 1)
    broker.publish("t", tagged(range(100)))
    daemon.report("c", 100)
    unlimited = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (0, unlimited[1]))
    broker.publish_many("t", [*tagged(range(100, 500)), *["#"] * 17_000, *tagged(range(500, 1000))])
    daemon.until("store_up", 0).report("c", 1000)
    eventually(lambda: daemon.metric("store_unsaved_samples") >= 900)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, unlimited)
    daemon.until("store_up", 1).stop(signal.SIGKILL)
    assert np.loadtxt(exported(cli, daemon).splitlines()).tolist() == PHASE[:1000].tolist()


@pytest.mark.parametrize("commit_interval", [marks.slow("1s"), "1m"])
def test_a_broker_that_caps_the_messages_in_flight_loses_none(lab, commit_interval):
    broker, names = lab.enter_context(closing(CappedBroker())), list(map(str, range(200)))
    daemon = lab.daemon(
        sources={"lab": broker.source},
        defaults={"source": "lab", "input": "phase", "windows": ["10m"], "estimators": "oadev"},
        channels={name: {"topic": name} for name in names},
        commit_interval=commit_interval,
        refresh="5s",
    ).until("source_up", 1)
    assert sorted(broker.topics) == sorted(names)
    start = time.monotonic()
    for second, line in enumerate(tagged(range(15))):
        for place, name in enumerate(names):
            time.sleep(max(start + second + place / 200 - time.monotonic(), 0))
            broker.publish(name, line)
    assert broker.dropped == 0
    daemon.until("samples_total", 3000).logged("allows only 32 messages in flight")


def test_an_alert_that_the_broker_refuses_is_logged_and_counted(lab):
    broker = lab.enter_context(closing(CappedBroker()))
    config = one_channel(broker, tau0=0.1, stale_after=0.5)
    config["sources"]["lab"] = broker.source | {"alert_topic": "alerts"}
    daemon = lab.daemon(**config).until("source_refused_alerts_total", 1)
    daemon.logged("refuses an alert on alerts (Not authorized)")


def test_an_alert_that_waits_for_the_broker_outlasts_a_restart(lab):
    broker = lab.broker(OPEN + f"persistence true\npersistence_location {lab.folder}/\n")
    listen = [tool("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(broker.port), "-t", "alerts"]
    listen += ["-q", "1", "-c", "-i", "listener"]
    subprocess.run([*listen, "-E"], env=TOOL_ENV, check=True)
    config = one_channel(broker, tau0=0.1, stale_after=0.5)
    config["sources"]["lab"] = broker.source | {"alert_topic": "alerts"}
    broker.stop()
    daemon = lab.daemon(**config).logged("alert stale firing")
    assert daemon.stop() == 0
    broker.start()
    daemon.start()
    told = subprocess.run([*listen, "-C", "1"], env=TOOL_ENV, capture_output=True, timeout=60)
    assert (json.loads(told.stdout)["alert"], daemon.log.count("stale firing")) == ("stale", 1)


@pytest.mark.parametrize("was_connected", [True, False])
def test_a_broker_that_comes_back_from_a_snapshot_repeats_no_reading(lab, cli, was_connected):
    broker = lab.broker(OPEN + f"persistence true\npersistence_location {lab.folder}/\n")
    daemon = lab.daemon(**one_channel(broker, **NO_SILENCE), commit_interval="1h")
    daemon.until("source_up", 1)
    if not was_connected:
        assert daemon.stop() == 0
    broker.publish("t", PHASE[:9].tolist())
    if was_connected:
        daemon.report("c", 9)
    broker.process.send_signal(signal.SIGUSR1)
    eventually((lab.folder / "mosquitto.db").exists)
    if not was_connected:
        daemon.start().until("source_up", 1)
    for slots in (slice(9, 300), slice(300, 310)):
        broker.publish("t", PHASE[slots].tolist())
        daemon.report("c", slots.stop)
        exported(cli, daemon)  # which commits
        time.sleep(5.5 * (slots.start == 9))  # until the acknowledgements count as read
    broker.stop(signal.SIGKILL)
    daemon.until("source_up", 0)
    broker.start()
    daemon.until("source_up", 1)
    broker.publish("t", [*PHASE[310:320].tolist(), "end"])
    daemon.until("rejected_samples_total", 1, reason="unreadable")
    readings = np.loadtxt(exported(cli, daemon).splitlines())
    assert readings[readings != 0].tolist() == PHASE[:320].tolist()


def test_a_shared_subscription_is_refused(lab, cli):
    config = one_channel(
        SimpleNamespace(source={"kind": "mqtt", "port": 1}), topic="$share/g/clock"
    )
    assert cli("check", "--config", lab.configure(**config)) == 78
    assert "a shared subscription" in cli.err
