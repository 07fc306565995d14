"""`init` prints a configuration under which the real daemon gets the same readings."""

import contextlib

import pytest
import yaml

from tests.support import oracle
from tests.support.channels import close, curve
from tests.support.daemons import PHASE, tagged
from tests.support.instruments import Port, paced


def printed(cli, *arguments):
    assert cli("init", *arguments) == 0, cli.err
    return yaml.safe_load(cli.out)


def test_a_capture_file(cli, lab):
    rows = [f"14.03.2026;10:{k:02}:00;{1e9 * PHASE[k]}".replace(".", ",") for k in range(60)]
    path = cli.file(["Datum;Zeit;Phase (ns)", *(row.replace(",", ".", 2) for row in rows)])
    assert cli("init", path) == 2
    assert "--input" in cli.err
    config = printed(cli, path, "--input", "phase")
    assert {alert["kind"] for alert in config["channels"]["clock"]["alerts"].values()} == {
        "degradation",
        "jump",
    }
    report = lab.daemon(**config).report("clock", 60)
    assert curve(report)[60] == close(oracle.naive(PHASE[:60], "phase", "oadev", 1, tau0=60)[0])


def test_a_serial_device_gets_a_channel_for_each_input_and_is_not_written_to(cli, lab):
    def pulse(count):
        port.send(f"{count / 10 + late:.11f} ch{name}" for name, late in (("A", 0.01), ("B", 0.02)))

    with contextlib.closing(Port(lab.folder / "ticc")) as port:
        with paced(pulse, 0.1):
            config = printed(cli, port.path)
        assert port.received() == b""
        assert {name: channel["tau0"] for name, channel in config["channels"].items()} == {
            "chA": "0.1s",
            "chB": "0.1s",
        }
        daemon = lab.daemon(**config).until("source_up", 1)
        for count in range(100, 110):
            pulse(count)
        assert daemon.report("chB", 10)["missing"] == 0


def test_a_heading_that_comes_only_at_boot_gives_a_columns_number(cli, lab):
    def row(count):
        port.send(
            ["volts,phase (ns)"] * (count == 15) + [f"3.3,{1e9 * PHASE[count]}"] * (count > 14)
        )

    with contextlib.closing(Port(lab.folder / "tty")) as port:
        with paced(row, 0.1):
            config = printed(cli, port.path, "--input", "phase", "--column", "phase")
        daemon = lab.daemon(**config).until("source_up", 1)
        for count in range(100, 120):
            row(count)
        assert curve(daemon.report("clock", 20))[0.1] == close(
            oracle.naive(PHASE[100:120], "phase", "oadev", 1, tau0=0.1)[0]
        )


def test_an_mqtt_topic(cli, lab):
    broker = lab.broker()
    with broker.client() as client, paced(lambda k: client.publish("t", tagged([k])[0]), 0.1):
        config = printed(cli, f"mqtt://127.0.0.1:{broker.port}/t", "--input", "phase")
    daemon = lab.daemon(**config).until("source_up", 1)
    broker.publish("t", tagged(range(50)))
    assert curve(daemon.report("clock", 50))[1] == close(
        oracle.naive(PHASE[:50], "phase", "oadev", 1)[0]
    )


@pytest.mark.parametrize("content", ["hello\nworld\n", "# only a comment\n"])
def test_a_capture_with_no_reading_prints_nothing(cli, content):
    assert (cli("init", cli.file(content), "--input", "phase"), cli.out) == (65, "")
