"""An alert names the sensor that explains its fault, and no sensor that does not."""

import numpy as np
import pytest

from tests.support.daemons import T0
from tests.support.runs import Run, document

SLOTS = np.arange(3000)
NOISE = 2e-12 * np.random.default_rng(0).standard_normal(len(SLOTS))
THERMOSTAT = 0.1 * np.sin(SLOTS / 40)
FAULTS = {
    "offset": ({"window": 300, "max": 2e-11}, np.clip((SLOTS - 2400) / 100, 0, 3)),
    "drift": ({"window": 3000, "max_per_day": 1e-9}, SLOTS / 600),
}


@pytest.mark.parametrize("kind", FAULTS)
@pytest.mark.parametrize("is_the_room", [True, False])
def test_the_room_or_the_clock_itself(tmp_path, kind, is_the_room):
    limits, fault = FAULTS[kind]
    frequency = NOISE + 2e-11 * (THERMOSTAT + fault)
    room = 22 + THERMOSTAT + fault * is_the_room
    clock = {
        "input": "frequency",
        "environment": ["room"],
        "alerts": {"a": {"kind": kind} | limits},
    }
    run = Run(tmp_path, document({"c": clock, "room": {"input": "environment"}}))
    for name, values in (("room", room), ("c", frequency)):
        run.send([f"{T0 + k} {value!r}" for k, value in enumerate(values.tolist())], to=[name])
    news = run.catch_up().news
    if kind == "drift" and is_the_room:  # the ageing is judged without the sensors' effect
        assert not news
    else:
        [(_, change)] = news
        assert ("sensor room explains" in change.text) == is_the_room
