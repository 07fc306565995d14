from pathlib import Path

import pytest

from stabvard.config.load import load_config
from stabvard.errors import ConfigError
from tests.support.channels import channel_config, configured

SOURCES = "sources:\n  lab: {kind: mqtt}\n  port: {kind: serial, device: /dev/null}\n"
GOOD = "source: port, input: phase"


def error_of(text):
    with pytest.raises(ConfigError) as caught:
        configured(text)
    return str(caught.value)


@pytest.mark.parametrize(
    ("keys", "key", "remedy"),
    [
        (f"{GOOD}, window: 1d", "window", "did you mean windows?"),
        ("source: port", "input", "phase (time error)"),
        ("source: prot, input: phase", "source", "lab, port"),
        ("source: lab, input: phase", "topic", "needs one"),
        ("source: lab, input: phase, topic: a/b+", "topic", "whole level"),
        (f"{GOOD}, topic: a", "topic", "not MQTT"),
        (f"{GOOD}, tau0: 1:30", "tau0", "as in 100ns"),
        (f"{GOOD}, tau0: 1, tau0: 2", "tau0", "twice"),
        (f"{GOOD}, taus: [1.5]", "taus", "use 1 s or 2 s"),
        (f"{GOOD}, windows: [1m, 60s]", "windows", "remove one"),
        (f"{GOOD}, windows: [1000d], tau0: 1ms, thin: false", "windows", "shorten it"),
        (f"{GOOD}, windows: [5000d], thin: false", "windows", "memory_limit"),
        (f"{GOOD}, retention: 1h", "retention", "lengthen"),
        (f"{GOOD}, unit: Hz", "unit", "use one of fs"),
        (f"{GOOD}, unit: cycles", "nominal", "as in 10e6"),
        (f"{GOOD}, scale: 0", "scale", "other than 0"),
        (f"{GOOD}, outliers: yes", "outliers", "'count' or 'drop'"),
        (f"{GOOD}, confidence: 95", "confidence", "less than 1"),
        (f"{GOOD}, stale_after: 1s", "stale_after", "more than tau0"),
        (f"{GOOD}, format: ticc, column: 2", "column", "remove it"),
        ("source: port, format: linuxptp, unit: us", "unit", "remove it"),
        ("source: port, format: kk", "nominal", "as in 10e6"),
        ("difference: [c, d]", "difference", "another channel"),
        (f"{GOOD}, alerts: {{a: {{kind: drif}}}}", "alerts.a.kind", "choose from mask"),
        (f"{GOOD}, alerts: {{a: {{kind: drift}}}}", "alerts.a.max_per_day", "add it"),
        (
            f"{GOOD}, alerts: {{a: {{kind: drift, max_per_day: nan}}}}",
            "alerts.a.max_per_day",
            "finite",
        ),
        (f"{GOOD}, alerts: {{a: {{kind: degradation}}}}", "alerts.a.window", "try 10m and 1d"),
        (
            f"{GOOD}, alerts: {{a: {{kind: mask, mask: g811_prc}}}}",
            "alerts.a.estimator",
            "tdev, mtie",
        ),
        (
            f"{GOOD}, alerts: {{a: {{kind: mask, limits: {{3s: 1e-9}}}}}}",
            "alerts.a.limits",
            "set taus",
        ),
        (f"{GOOD}, alerts: {{stale: {{kind: jump}}}}", "alerts.stale", "change it"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_remedy(keys, key, remedy):
    message = error_of(f"{SOURCES}channels:\n  c: {{{keys}}}\n")
    assert message.startswith(f"test.yaml:5: channels.c.{key}: ")
    assert remedy in message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "channels: it is missing"),
        ("chanels: {}", "did you mean channels?"),
        ("channels: {}", "from 1 to"),
        ("listen: 80\nchannels: {}", "test.yaml:1: listen: '80' is not HOST:PORT"),
        ("channels:\n\tc: 1", "test.yaml:2: not valid YAML"),
        ("channels: &a {c: *a}", "too deep"),
        ("sources: {s: {kind: mqtt, port: 70000}}\nchannels: {}", "sources.s.port"),
        ("sources: {s: {kind: mqtt, ca_file: a}}\nchannels: {}", "add tls: true"),
        (
            "sources: {s: {kind: scpi, host: a}}\nchannels: {}",
            "a query, such as READ?, or a preset",
        ),
        (
            "sources: {s: {kind: scpi, device: a, query: x}}\nchannels: {c: {source: s, format: ticc}}",
            "never be written",
        ),
        (
            f"{SOURCES}defaults: {{taus: [0.5]}}\nchannels: {{c: {{{GOOD}}}}}",
            "test.yaml:4: defaults.taus",
        ),
        (
            f"{SOURCES}channels: {{c: {{source: lab, input: phase, topic: '#', max_channels: 9999}}}}",
            "9999",
        ),
    ],
)
def test_errors_of_the_whole_file(text, words):
    assert words in error_of(text)


@pytest.mark.parametrize(
    "line",
    ["password: hunter2", 'username: a, password: "hunter2', "username: a, password: [hunter2]"],
)
def test_no_error_shows_a_password(line):
    assert "hunter2" not in error_of(f"sources: {{s: {{kind: mqtt, {line}}}}}\nchannels: {{}}")


def test_yaml_does_not_guess_types():
    config = configured(
        f"{SOURCES}channels:\n  no: {{source: lab, topic: 010, input: phase, tau0: 1e-1, windows: [010]}}"
    )
    channel = config.channels["no"]
    assert (channel.topic, channel.windows) == ("010", {"010": 100})


def test_defaults_merges_and_alerts_are_inherited():
    config = configured(
        f"""{SOURCES}
defaults: {{tau0: 2s, alerts: {{a: {{kind: jump}}, b: {{kind: jump}}}}}}
channels:
  c: &c {{{GOOD}, windows: [1h]}}
  d: {{<<: *c, tau0: 4s, alerts: {{a: null, e: {{kind: offset, window: 2h, max: 1}}}}}}
"""
    )
    c, d = config.channels.values()
    assert (list(c.rules), c.lengths) == (["a", "b", "stuck"], [1800])
    assert (list(d.rules), d.windows, d.lengths) == (["b", "e", "stuck"], {"1h": 900}, [900, 1800])


def test_only_what_changes_the_samples_changes_their_meaning():
    base = {"input": "frequency", "nominal": "10e6"}
    meaning = channel_config(**base).series
    for same in (
        {"nominal": "10MHz", "unit": "Hz", "tau0": "1000ms"},
        {"windows": ["1h"], "taus": "decade", "outliers": "drop"},
    ):
        assert channel_config(**base | same).series == meaning
    for other in (
        {"nominal": "5e6"},
        {"unit": "MHz"},
        {"tau0": 2},
        {"input": "period"},
        {"scale": 2},
        {"column": 2},
    ):
        assert channel_config(**base | other).series != meaning


def test_where_state_and_secrets_are_found(tmp_path, monkeypatch):
    path = tmp_path / "c.yaml"
    text = "sources: {s: {kind: mqtt, username: u, password_file: secret}}\n"
    path.write_text(text + "channels: {c: {source: s, topic: t, input: phase}}", "utf-16")
    monkeypatch.setenv("XDG_STATE_HOME", "/xdg")
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    config = load_config(path)
    assert (config.state_dir, config.sources["s"].password_file) == (
        Path("/xdg/stabvard"),
        str(tmp_path / "secret"),
    )
    assert len(config.missing_files()) == 1
    (credentials := tmp_path / "credentials").mkdir()
    (credentials / "secret").touch()
    monkeypatch.setenv("STATE_DIRECTORY", "/state")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(credentials))
    config = load_config(path)
    assert (config.state_dir, config.missing_files()) == (Path("/state"), {})
