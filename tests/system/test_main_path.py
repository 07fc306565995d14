"""Simulated and recorded clocks through real parts, to a real Prometheus."""

import json
import subprocess
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import yaml

from stabvard.config.load import load_config
from stabvard.config.sizes import most_series
from tests.support import oracle, recordings
from tests.support.channels import close, curve
from tests.support.instruments import Port
from tests.support.processes import ROOT, UNPACKED, Process, eventually, fetch, free_port, tool
from tests.validation.alert_studies import with_gain

CLASSICAL = ["adev", "oadev", "mdev", "tdev", "hdev", "ohdev"]


def in_batches(lines, size):
    return ["\n".join(lines[start : start + size]) for start in range(0, len(lines), size)]


def through_to_prometheus(lab, phase_lines, frequency_lines, taus):
    """Phase over MQTT, and frequency in Hz over a serial port."""
    broker, port = lab.broker(), lab.enter_context(closing(Port(lab.folder / "tty")))
    daemon = lab.daemon(
        sources={"lab": broker.source, "bench": port.source},
        defaults={"estimators": [*CLASSICAL, "f_oadev", "mtie"], "taus": taus},
        channels={
            "counter-floor": {"source": "lab", "topic": "floor", "input": "phase"},
            "ocxo": {"source": "bench", "input": "frequency", "nominal": "10e6"},
        },
    ).until("source_up", 2)
    prometheus = lab.prometheus(daemon)
    broker.publish("floor", [*phase_lines[:500], "junk", *in_batches(phase_lines[500:], 1000)])
    port.send(frequency_lines)
    prometheus.query(f"sum(stabvard_samples_total) == {len(phase_lines) + len(frequency_lines)}")
    return daemon, prometheus


def scraped(prometheus, channel, estimator):
    metric = "stabvard_sigma_x_seconds" if estimator == "tdev" else "stabvard_sigma_y"
    rows = prometheus.query(f'{metric}{{channel="{channel}",estimator="{estimator}",window="1d"}}')
    return {float(row["tau"]): row["Value"] for row in rows}


def test_simulated_clocks_reach_prometheus_with_the_plain_formulas_values(lab):
    rng, taus = np.random.default_rng(0), [1, 2, 10, 100, 1000]
    phase, millihertz = 1e-11 * rng.standard_normal(20_000), rng.integers(1000, size=6000)
    daemon, prometheus = through_to_prometheus(
        lab, [*map(repr, phase.tolist())], [f"10000000.{digits:03}" for digits in millihertz], taus
    )
    for name, samples, kind in (
        ("counter-floor", phase, "phase"),
        ("ocxo", 1e-10 * millihertz, "frequency"),
    ):
        for estimator in CLASSICAL:
            expected = {tau: oracle.naive(samples, kind, estimator, tau)[0] for tau in taus}
            assert scraped(prometheus, name, estimator) == close(expected)
    [edf] = prometheus.query(
        'stabvard_edf{channel="counter-floor",estimator="f_oadev",tau="1"} > 10000'
    )
    assert edf["Value"] == close(20_000 * 18 / 35, 0.02)  # white PM
    assert (
        daemon.metric("rejected_samples_total", channel="counter-floor", reason="unreadable") == 1
    )
    text = fetch(f"{daemon.url}/metrics")
    lint = subprocess.run(
        [tool("promtool"), "check", "metrics"], input=text, capture_output=True, text=True
    )
    assert (lint.returncode, lint.stdout + lint.stderr) == (0, "")
    series = [
        (s.name, *sorted(s.labels.items())) for s in daemon.metrics() if "channel" in s.labels
    ]
    promised = sum(map(most_series, load_config(daemon.config).channels.values()))
    assert 0.8 * promised < len(series) == len(set(series)) <= promised


def test_recordings_reach_prometheus_with_stable32s_values(lab):
    names = "counter-floor", "ocxo"
    tables = {(name, e): recordings.table(name, e)[:12] for name in names for e in CLASSICAL}
    taus = sorted({float(tau) for table in tables.values() for tau in table[:, 1]})
    _, prometheus = through_to_prometheus(lab, *map(recordings.lines, names), taus)
    for (name, estimator), table in tables.items():
        found = scraped(prometheus, name, estimator)
        assert [found[tau] for tau in table[:, 1]] == close(table[:, 5].tolist(), 1e-4)


def test_a_drifting_stream_fires_and_a_steady_one_does_not(lab):
    broker = lab.broker()
    alerts = {"ageing": {"kind": "drift", "window": "1d", "max_per_day": "1e-10"}}
    daemon = lab.daemon(
        sources={"lab": broker.source | {"alert_topic": "alerts"}},
        defaults={"source": "lab", "input": "frequency", "alerts": alerts},
        channels={name: {"topic": name} for name in ("steady", "drifting")},
    ).until("source_up", 1)
    noise, announced = 1e-12 * np.random.default_rng(0).standard_normal(4000), []
    with broker.client() as listener:
        listener.on_message = lambda _, __, message: announced.append(json.loads(message.payload))
        listener.subscribe("alerts", 1)
        for name, drift in (("steady", 0), ("drifting", 1e-9)):
            values = (noise + drift / 86400 * np.arange(4000)).tolist()
            broker.publish(
                name,
                [json.dumps([{"time": 1772619307 + k, "value": y} for k, y in enumerate(values)])],
            )
        eventually(lambda: announced)
    daemon.until("samples_total", 8000)
    assert daemon.metric("alert_firing", channel="drifting", alert="ageing", kind="drift") == 1
    assert daemon.metric("alert_firing", channel="steady", alert="ageing") == 0
    assert daemon.metric("alert_has_data", channel="steady", alert="ageing") == 1
    assert daemon.metric("frequency_drift_per_day", channel="drifting") == close(1e-9, 0.01)
    assert announced == daemon.api("alerts")["changes"]
    assert [(c["channel"], c["state"]) for c in announced] == [("drifting", "firing")]
    assert "alert ageing firing: the drift per day is +" in daemon.log
    assert daemon.stop() == 0
    assert daemon.start().metric("alert_firing", channel="drifting", alert="ageing") == 1
    assert daemon.api("alerts")["changes"] == announced


def test_a_degradation_reaches_a_webhook(lab):
    received = []

    class Hook(BaseHTTPRequestHandler):
        def do_POST(self):
            received.extend(
                json.loads(self.rfile.read(int(self.headers["Content-Length"])))["alerts"]
            )
            self.send_response(200)
            self.end_headers()

    hook = lab.enter_context(HTTPServer(("127.0.0.1", 0), Hook))
    threading.Thread(target=hook.serve_forever, daemon=True).start()
    lab.callback(hook.shutdown)
    routing = yaml.safe_load((ROOT / "deploy/alertmanager.yml").read_text())
    routing["route"]["group_wait"] = "1s"
    routing["receivers"][0]["webhook_configs"][0]["url"] = f"http://127.0.0.1:{hook.server_port}/"
    (lab.folder / "alertmanager.yml").write_text(yaml.safe_dump(routing))
    address = f"127.0.0.1:{free_port()}"
    flags = [f"--config.file={lab.folder}/alertmanager.yml", f"--storage.path={lab.folder}/am"]
    flags += ["--cluster.listen-address=", f"--web.listen-address={address}"]
    lab.own(
        Process(
            [tool("prometheus-alertmanager"), *flags], cwd=UNPACKED if UNPACKED.is_dir() else "/"
        )
    )
    broker = lab.broker()
    channel = {
        "source": "lab",
        "topic": "t",
        "input": "phase",
        "windows": ["10m", "1d"],
        "stale_after": "1h",
    }
    daemon = lab.daemon(
        sources={"lab": broker.source},
        channels={"cs1": channel | {"alerts": {"worse": {"kind": "degradation"}}}},
    ).until("source_up", 1)
    prometheus = lab.prometheus(daemon, alertmanager=address)
    phase = with_gain({0: 1e-22}, np.repeat([1.0, 2.0], [5000, 900]), np.random.default_rng(0))
    broker.publish("t", in_batches([*map(repr, phase.tolist())][:5000], 500))
    prometheus.query("stabvard_samples_total == 5000 and on () sum(stabvard_alert_firing) == 0")
    broker.publish("t", [*map(repr, phase.tolist())][5000:])
    [alert] = eventually(lambda: received)
    assert alert["annotations"]["summary"] == "cs1: degradation alert worse is firing"


def test_two_daemons_share_a_broker_and_prometheus_joins_them(lab):
    broker = lab.broker()
    daemons = [
        lab.daemon(
            site,
            sources={"lab": broker.source},
            channels={f"{site}-{{}}": {"source": "lab", "topic": f"{site}/+", "input": "phase"}},
        )
        for site in ("east", "west")
    ]
    prometheus = lab.prometheus(*(daemon.until("source_up", 1) for daemon in daemons))
    for step, topic in enumerate(["east/a", "east/b", "west/a"], 1):
        broker.publish(topic, [0, step, 0])
    prometheus.query("sum(stabvard_samples_total) == 9")
    rows = prometheus.query('sum by (channel) (stabvard_sigma_y{estimator="oadev"})')
    assert {row["channel"]: row["Value"] for row in rows} == close(
        {"east-a": 2**0.5, "east-b": 8**0.5, "west-a": 18**0.5}
    )
    assert [daemon.metric("source_failures_total") for daemon in daemons] == [0, 0]


def test_simulate_publishes_live(lab, cli):
    broker = lab.broker()
    daemon = lab.daemon(
        sources={"lab": broker.source},
        channels={"c": {"source": "lab", "topic": "t", "input": "phase"}},
    ).until("source_up", 1)
    options = "simulate", "--adev", "flicker_fm=1e-12", "--count", 2000, "--gap", "100=10"
    assert cli(*options, "--mqtt", f"127.0.0.1:{broker.port}", "--topic", "t", "--speed", 5000) == 0
    assert cli(*options, "--output", lab.folder / "same.txt") == 0
    assert curve(daemon.report("c", 1990)) == close(curve(cli.analyze(lab.folder / "same.txt")))


def test_outside_text_stays_text(lab):
    name = '=a"b\\c<i>/é'
    broker = lab.broker()
    daemon = lab.daemon(
        sources={"lab": broker.source},
        channels={"{}": {"source": "lab", "topic": "c/#", "input": "phase"}},
    ).until("source_up", 1)
    broker.publish(f"c/{name}", [0, 1, 0])
    assert daemon.until("samples_total", 3, channel=name).report(name, 3)["channel"] == name
    rows = fetch(
        f"{daemon.url}/api/v1/channels/%3Da%22b%5Cc%3Ci%3E%2F%C3%A9?format=csv"
    ).splitlines()
    assert rows[1].startswith('"\'=a""b\\c<i>/é",1d,oadev,1.0,1.414')
