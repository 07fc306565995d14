"""A configured channel with no daemon around it, and the command line in this process."""

import json
import sys
from pathlib import Path

import numpy as np
import yaml
from pytest import approx

from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.sampled import Channel
from stabvard.cli import main
from stabvard.config.document import parse_document
from stabvard.config.load import config_from
from stabvard.running.thinning.digest import ThinningLimits


def configured(document, limits=None):
    text = document if isinstance(document, str) else yaml.safe_dump(document, sort_keys=False)
    return config_from(parse_document(text, Path("test.yaml")), limits or ThinningLimits())


def channel_config(**keys):
    sources = {"s": {"kind": "tcp", "host": "127.0.0.1", "port": 1}}
    return configured({"sources": sources, "channels": {"c": {"source": "s", **keys}}}).channels[
        "c"
    ]


class Driven:
    """A channel, with short ways to feed it and to see what it holds."""

    def __init__(self, channel=None, **keys):
        self.channel = channel or Channel(channel_config(**keys))
        self.intake = self.channel.intake
        self.rejected = self.intake.troubles.rejected

    @property
    def analysis(self):
        return self.fold().channel.analysis

    def send(self, *lines, at=None):
        self.channel.feed("".join(f"{line}\r\n" for line in lines).encode(), at)
        return self

    def add(self, values):
        self.channel.extend(np.array(values, dtype=float))
        return self.fold()

    def fold(self):
        while outcome := self.channel.step(None):
            if outcome is not True:
                outcome.run()
        assert not self.channel.errors
        return self

    def samples(self):
        """With None for a gap."""
        strip = self.analysis.recent(0, self.analysis.head)
        return [None if np.isnan(value) else value for value in strip.values.tolist()]

    def breaks(self):
        return list(self.analysis.recent(0, self.analysis.head).breaks)

    def report(self):
        return self.fold().channel.report(max(self.channel.spec.windows.values()))

    def news(self):
        return [change for change, _ in self.channel.news]

    def changes(self):
        return [(change.alert, change.state) for change in self.news()]

    def states(self):
        return [alert.status().state for alert in self.channel.alerts]


def driven_set(document):
    """Each channel of a configuration, joined to the others."""
    channels = ChannelSet()
    members = [channels.add(spec) for spec in configured(document).channels.values()]
    return [Driven(member) if isinstance(member, Channel) else member for member in members]


class Cli:
    def __init__(self, folder, capsys, monkeypatch):
        self.folder, self._capsys, self._monkeypatch = folder, capsys, monkeypatch

    def __call__(self, *arguments):
        """The exit code. The output is left in `out` and `err`."""
        self._monkeypatch.setattr(sys, "argv", ["stabvard", *map(str, arguments)])
        try:
            main()
        except SystemExit as stop:
            self.out, self.err = self._capsys.readouterr()
            return stop.code

    def file(self, content, name="data.txt"):
        if isinstance(content, list):
            content = "".join(f"{line}\n" for line in content)
        path = self.folder / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def analyze(self, content, *options):
        path = content if isinstance(content, Path) else self.file(content)
        assert self("analyze", path, "--output", "json", *options) == 0, self.err
        return json.loads(self.out)

    def replay(self, content, alerts, **keys):
        """The changes that a channel with these alerts tells of on a recording."""
        path = content if isinstance(content, Path) else self.file(content)
        channels = {"c": {"source": "s", "alerts": alerts, **keys}}
        document = {"sources": {"s": {"kind": "file", "path": "x"}}, "channels": channels}
        config = self.file(yaml.safe_dump(document), "replay.yaml")
        assert self("replay", path, "--config", config, "--channel", "c") == 0, self.err
        return [json.loads(line) for line in self.out.splitlines()]

    def refusal(self, content, *options, code=65):
        assert self("analyze", self.file(content), *options) == code, self.out
        assert not self.out
        return self.err


def curve(report, estimator="oadev", field="value"):
    return {p["tau"]: p[field] for p in report["points"] if p["estimator"] == estimator}


def close(expected, rel=1e-9):
    return approx(expected, rel=rel, abs=0)
