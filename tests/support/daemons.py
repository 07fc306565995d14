"""A daemon with one channel, and a clock to feed it."""

import numpy as np

from tests.support import oracle

T0 = 1772619307
PHASE = 1e-11 * oracle.noise(np.random.default_rng(0), 0, 3000)


def tagged(slots):
    return [f"{T0 + slot} {PHASE[slot].item()!r}" for slot in slots]


def one_channel(broker, **keys):
    channel = {"source": "lab", "topic": "t", "input": "phase"} | keys
    return {"sources": {"lab": broker.source}, "channels": {"c": channel}}


def exported(cli, daemon, *options, channel="c"):
    assert cli("export", "--config", daemon.config, "--channel", channel, *options) == 0, cli.err
    return cli.out


def imported(cli, config, lines, *options, code=0):
    arguments = cli.file(lines), "--config", config, "--channel", "c", *options
    assert cli("import", *arguments) == code, cli.err
    return cli.out


def ptp4l_log(offsets, states=None, tau0=1, start=100):
    """ptp4l's lines for offsets in ns, in servo state 2 unless `states` has another for a line."""
    return "".join(
        f"ptp4l[{start + k * tau0:.3f}]: master offset {round(offset)} s{(states or {}).get(k, 2)} "
        "freq +950 path delay 610\n"
        for k, offset in enumerate(offsets)
    )


def following(path, **keys):
    channel = {"source": "log", "input": "phase", "estimators": "oadev", "stale_after": "1h"} | keys
    path.touch()
    return {"sources": {"log": {"kind": "file", "path": str(path)}}, "channels": {"c": channel}}


def append(path, lines):
    with path.open("a") as file:
        file.writelines(f"{line}\n" for line in lines)
