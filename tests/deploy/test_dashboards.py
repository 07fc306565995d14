"""Every dashboard query, against a real Prometheus that scrapes the demo."""

import json
import os
import re
import subprocess
import time
from pathlib import Path

import pytest

from tests.support.daemons import ptp4l_log
from tests.support.processes import ROOT, tool

DASHBOARDS = [json.loads(p.read_text()) for p in sorted(ROOT.glob("deploy/grafana/dashboards/*"))]
OTHER_CHANNELS = dict.fromkeys(("Periodic disturbances", "Sensors"), "simulated-cycling-room")
OTHER_CHANNELS |= {"Standards": "simulated-gnss", "Lock": "ptp"}
MODULES = ROOT / ".tools/grafana/node_modules"


def filled_in(text, values):
    """As Grafana does it: several values become a pattern."""
    return re.sub(r"\$([a-z_]+)", lambda match: "|".join(values[match[1]]), text)


def variables_of(dashboard, prometheus):
    values = {"__rate_interval": ["1m"]}
    for variable in dashboard["templating"]["list"][1:]:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        offered = sorted({row[label] for row in prometheus.query(filled_in(selector, values))})
        chosen = variable.get("current", {"value": offered[0]})["value"]
        values[variable["name"]] = chosen if isinstance(chosen, list) else [chosen]
        assert set(values[variable["name"]]) <= set(offered)
    return values


def transformed(panel, rows):
    if not MODULES.is_dir():
        pytest.skip("@grafana/data is missing, and scripts/fetch-tools.sh needs npm to get it")
    result = subprocess.run(
        [tool("node"), Path(__file__).with_name("transform.cjs")],
        input=json.dumps({"rows": rows, "transformations": panel["transformations"]}),
        env=os.environ | {"NODE_PATH": str(MODULES)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_every_query_has_data_and_the_curves_come_out_right(lab):
    log = lab.folder / "ptp4l.log"  # no simulated clock tells of its lock
    log.write_text(ptp4l_log([3, -2, 1]))
    ptp = lab.daemon(
        sources={"log": {"kind": "file", "path": str(log), "format": "linuxptp"}},
        channels={"ptp": {"source": "log", "windows": ["10m"]}},
    )
    prometheus = lab.prometheus(lab.command("demo", "--listen", "127.0.0.1:0"), ptp)
    for channel in ("simulated-caesium", "ptp"):  # each daemon is scraped at a time of its own
        prometheus.query(f'stabvard_phase_mean_seconds{{channel="{channel}"}}')
    tables = {}
    for dashboard in DASHBOARDS:
        values = variables_of(dashboard, prometheus)
        if dashboard["uid"] == "stabvard-channel":
            values["channel"] = ["simulated-caesium"]
        for annotation in dashboard["annotations"]["list"]:  # Grafana takes the value for ms
            events = prometheus.query(filled_in(annotation["expr"], values))
            start = next(event for event in events if event["type"] == "start")
            assert start["Value"] == pytest.approx(1000 * time.time(), abs=3600e3)
        for panel in dashboard["panels"]:
            channel = OTHER_CHANNELS.get(panel["title"].partition(":")[0])
            variables = values | {"channel": [channel]} if channel else values
            results = [prometheus.query(filled_in(t["expr"], variables)) for t in panel["targets"]]
            if panel["type"] != "xychart":
                continue
            table = tables[dashboard["uid"], panel["title"]] = transformed(panel, results[0])
            # XY Chart strips the first and last words that its series' names have in common.
            assert not any(" " in name for name in table)
            assert {column["type"] for column in table.values()} == {"number"}
            taus = table[panel["options"]["series"][0]["x"]["matcher"]["options"]]["values"]
            assert taus == [2**k for k in range(len(taus))]
            curve = panel["transformations"][0]["options"]["columnField"]
            for row in results[0]:
                assert table[row[curve]]["values"][taus.index(int(row["tau"]))] == row["Value"]
    stability = tables["stabvard-channel", "Stability"]
    assert stability.keys() == {"tau", "oadev", "oadev:lower", "oadev:upper", "spec:limit"}
    assert stability["spec:limit"]["values"][-1] is None
    assert len(tables["stabvard-fleet", "Stability"]) == 1 + 6 + 4
