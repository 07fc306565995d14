"""Untagged phase is joined across a gap where it ran on, and broken where it stepped."""

import numpy as np
import pytest

from tests.support import oracle
from tests.support.channels import close
from tests.support.daemons import T0
from tests.support.runs import Run, document

GAPS = [range(start, start + 7) for start in range(300, 3300, 300)]


def restarted(tmp_path, phase, **keys):
    """The counter goes on while the daemon is away. Arrivals are up to 0.6 s late."""
    run = Run(tmp_path, document({"c": {"input": "phase", "estimators": "oadev", **keys}}))
    delays = np.random.default_rng(1).uniform(0, 0.6, len(phase))
    for slot, value in enumerate(phase.tolist()):
        if any(slot == gap.start for gap in GAPS):
            run.restart()["c"].interrupted(backlog=False)
        if not any(slot in gap for gap in GAPS):
            run.send([value], at=T0 + slot + delays[slot])
    return run


def clock(offset):
    rng = np.random.default_rng(0)
    noise = 2e-10 * rng.standard_normal(3400) + 1e-11 * oracle.noise(rng, 0, 3400)
    return noise + offset * np.arange(3400)


@pytest.mark.parametrize("offset", [1e-13, 1e-10, 1e-7])
def test_ten_restarts_leave_the_longest_tau(tmp_path, offset):
    run = restarted(tmp_path, phase := clock(offset))
    assert run.curve("c")[1024] == close(oracle.naive(phase, "phase", "oadev", 1024)[0], 0.05)
    assert "within the" in run["c"].intake.troubles.joins[0]


@pytest.mark.parametrize(
    ("offset", "step"), [(1e-13, 200e-9), (1e-7, 200e-9), (1e-13, 3e-9), (1e-7, 30e-9)]
)
def test_a_step_during_one_is_a_break(tmp_path, offset, step):
    phase = clock(offset)
    phase[GAPS[-1].start + 3 :] += step
    run = restarted(tmp_path, phase)
    assert run.curve("c")[64] == close(oracle.naive(clock(offset), "phase", "oadev", 64)[0], 0.05)
    assert "from its forecast" in run["c"].intake.troubles.breaks[0]


def test_wrapped_phase_is_joined_too(tmp_path):
    run = restarted(tmp_path, (phase := clock(1e-9)) % 1e-7, wrap="100ns")
    assert run.curve("c")[1024] == close(oracle.naive(phase, "phase", "oadev", 1024)[0], 0.05)
