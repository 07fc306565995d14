"""Old logs go into the store, and any stretch comes out of it."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.error import HTTPError

import numpy as np
import pytest

from stabvard.series.dates import iso
from tests.channel.test_any_restart import assert_alike
from tests.support import oracle
from tests.support.channels import close, curve
from tests.support.daemons import PHASE, T0, exported, imported, one_channel, tagged
from tests.support.instruments import Port, paced
from tests.support.processes import eventually

ALERTS = {"worse": {"kind": "degradation", "window": 100}, "steps": {"kind": "jump"}}


def oadev(values, factor):
    return close(oracle.naive(values, "phase", "oadev", factor)[0])


def test_a_new_user_starts_with_full_windows_and_a_baseline(cli, lab):
    broker, stepped = lab.broker(), PHASE + 1e-8 * (np.arange(3000) > 2400)
    lines = [f"{T0 + slot} {x!r}" for slot, x in enumerate(stepped.tolist())]
    config = one_channel(broker, alerts=ALERTS)
    path = lab.configure(**config)
    assert "2,600 samples added" in imported(cli, path, lines[:2600])
    assert "0 samples added; 2,600 stored already" in imported(cli, path, lines[:2600])
    daemon = lab.daemon(**config).until("source_up", 1)
    assert "0 samples added; 2,600 stored already" in imported(cli, path, lines[:2600])
    broker.publish("t", lines[2600:])
    assert curve(daemon.report("c", 3000))[1024] == oadev(stepped, 1024)
    daemon.until("alert_has_data", 1, alert="worse")
    assert daemon.api("alerts")["changes"] == []


def test_logs_go_before_between_and_after_what_is_stored(cli, lab):
    broker = lab.broker()
    daemon = lab.daemon(**one_channel(broker)).until("source_up", 1)
    broker.publish("t", tagged([*range(1000, 1500), *range(1700, 2000)]))
    daemon.report("c", 800)
    daemon.stop()
    lines = tagged(range(2500))
    lines[1200] = f"{T0 + 1200} 7.0"
    summary = imported(cli, daemon.config, lines)
    assert "1,700 samples added" in summary
    assert "1 stored with another value" in summary
    daemon.start().until("source_up", 1)
    broker.publish("t", tagged(range(2500, 3000)))
    assert curve(daemon.report("c", 3000))[1024] == oadev(PHASE, 1024)


def test_a_log_with_another_origin_is_not_joined(cli, lab):
    path = lab.configure(**one_channel(broker := lab.broker()))
    imported(cli, path, tagged(range(1500, 3000)))
    imported(cli, path, [f"{T0 + slot} {PHASE[slot] + 1e-6}" for slot in range(1490)])
    report = lab.daemon(**one_channel(broker)).report("c", 2990)
    assert (max(curve(report)), curve(report)[1]) == (512, close(1e-11, 0.05))


def test_a_log_with_no_dates(cli, lab):
    path = lab.configure(**one_channel(broker := lab.broker()))
    assert "1,000 samples added" in imported(cli, path, PHASE[:1000].tolist())
    assert " 0 samples added" in imported(cli, path, PHASE[:1000].tolist())
    report = lab.daemon(**one_channel(broker)).report("c", 1000)
    assert curve(report)[256] == oadev(PHASE[:1000], 256)


def test_a_past_stretch_is_the_same_through_the_api_export_and_analyze(cli, lab):
    config = one_channel(lab.broker(), windows=["10m"], retention="1d")
    imported(cli, lab.configure(**config), tagged(range(3000)))
    daemon, (start, stop) = lab.daemon(**config), (T0 + 500, T0 + 1700)
    expected = cli.analyze(PHASE[500:1701].tolist(), "--input", "phase")
    served = daemon.api(f"channels/c?from={iso(start)}&to={stop}")
    assert (served["from"], served["to"]) == (start, stop)
    for report in (
        served,
        cli.analyze(exported(cli, daemon, "--from", start, "--to", iso(stop))),
        cli.analyze(tagged(range(3000)), "--input", "phase", "--from", start, "--to", stop),
        cli.analyze(PHASE.tolist(), "--input", "phase", "--from", "500s", "--to", "1700"),
    ):
        assert_alike(report["points"], expected["points"], ())
    times = daemon.api(f"traces/c?from={start}&to={stop}")["time"]
    assert (times[0], times[-1]) == pytest.approx((start, stop), abs=1)

    by_file = cli.analyze(tagged(range(3000)), "--input", "phase", "--segment", "10m")
    for history in (by_file, daemon.api("history/c?estimator=oadev&segment=10m")):
        assert {segment["start"]: curve(segment)[8] for segment in history["segments"]} == {
            first: oadev(PHASE[first : first + 600], 8) for first in range(0, 3000, 600)
        }

    def status(path):
        try:
            return daemon.api(path) and 200
        except HTTPError as error:
            error.close()
            return error.code

    refused = ["channels/c?from=soon", "channels/c?to=5", "history/c?segment=1s", "history/x"]
    assert list(map(status, refused)) == [400, 404, 400, 404]
    with ThreadPoolExecutor(12) as pool:
        assert set(pool.map(status, ["history/c?segment=10s"] * 12)) == {200, 429}


def test_series_are_listed_and_removed(cli, lab):
    broker = lab.broker()
    for unit in ("s", "ns"):
        imported(cli, path := lab.configure(**one_channel(broker, unit=unit)), tagged(range(2400)))
    assert cli("series", "--config", path) == 0
    rows = [line.split()[:6] for line in cli.out.splitlines()[1:]]
    assert rows == [
        [n, "c", use, "2400", "0.02", iso(T0)] for n, use in (("1", "unused"), ("2", "current"))
    ]
    assert (
        cli("series", "--config", path, "--remove", 3),
        cli("series", "--config", path, "--remove", 1),
    ) == (2, 0)
    assert (cli("series", "--config", path), len(cli.out.splitlines())) == (0, 2)


def test_restarts_on_a_serial_port_keep_the_phase_unless_it_stepped(lab):
    """Twenty readings a second, of a clock 1e-7 off."""
    phase = 2e-10 * np.random.default_rng(0).standard_normal(9000) + 5e-9 * np.arange(9000)
    with closing(Port(lab.folder / "counter")) as port:
        channel = {"source": "s", "input": "phase", "tau0": 0.05, "estimators": "oadev"}
        channel["taus"] = list(range(1, 31))  # which have terms depends on how long a start takes
        daemon = lab.daemon(sources={"s": port.source}, channels={"c": channel}).until(
            "source_up", 1
        )
        with paced(lambda slot: port.send([phase[slot]]), 0.05):
            for restart in range(3):
                eventually(lambda: (daemon.metric("samples_total") or 0) > 100)
                daemon.stop()
                phase += 200e-9 * (restart == 2)
                daemon.start()
            daemon.logged("has a break")
        report = daemon.api("channels/c")
    assert daemon.log.count("is joined across a gap") >= 2
    assert daemon.log.count("has a break") == 1
    spanning = {tau: terms for tau, terms in curve(report, field="terms").items() if tau > 5}
    tau = max(spanning, key=spanning.get)
    assert curve(report)[tau] == close(3**0.5 * 2e-10 / tau, 0.3)
