"""A configured channel with no daemon around it, and the command line in this process."""

import json
import sys
from pathlib import Path

import numpy as np
import yaml
from pytest import approx

from stabvard.alerts.watch import Watch
from stabvard.cli import main
from stabvard.config.document import parse_document
from stabvard.config.load import config_from
from stabvard.monitor.analysis import Analysis
from stabvard.monitor.intake import Intake


def configured(document):
    text = document if isinstance(document, str) else yaml.safe_dump(document, sort_keys=False)
    return config_from(parse_document(text, Path("test.yaml")))


def channel_config(**keys):
    sources = {"s": {"kind": "tcp", "host": "127.0.0.1", "port": 1}}
    return configured({"sources": sources, "channels": {"c": {"source": "s", **keys}}}).channels[
        "c"
    ]


class Channel:
    def __init__(self, config=None, **keys):
        self.config = config = config or channel_config(**keys)
        self.intake = Intake(config.intake)
        self.analysis = Analysis(config.options, config.lengths, config.screening)
        self.watch = Watch(self.analysis, config.rules)
        self.intake.recall = self.analysis.recall
        self.rejected = self.intake.journal.rejected

    def send(self, *lines, at=None):
        self.intake.feed("".join(f"{line}\r\n" for line in lines).encode(), at)
        return self

    def add(self, values):
        self.intake.timeline.extend(np.array(values, dtype=float))
        return self.fold()

    def fold(self):
        self.intake.timeline.seal()
        for job in self.watch.fold(self.intake.timeline.blocks):
            if job:
                job()
        return self

    def samples(self):
        """With None for a gap."""
        block = self.fold().analysis.recent(0, self.analysis.head)
        return [None if np.isnan(value) else value for value in block.values.tolist()]

    def breaks(self):
        return list(self.fold().analysis.recent(0, self.analysis.head).breaks)

    def report(self):
        return self.fold().analysis.report(max(self.config.windows.values()))

    def changes(self):
        return [(change.alert, change.state) for change in self.watch.changes]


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

    def refusal(self, content, *options, code=65):
        assert self("analyze", self.file(content), *options) == code, self.out
        assert not self.out
        return self.err


def curve(report, estimator="oadev", field="value"):
    return {p["tau"]: p[field] for p in report["points"] if p["estimator"] == estimator}


def close(expected, rel=1e-9):
    return approx(expected, rel=rel, abs=0)
