"""The example configurations that need no live port, on their instruments' lines."""

import pytest

from stabvard.channel.sampled import Channel
from stabvard.config.load import load_config
from tests.formats.test_parsers import STREAMS
from tests.support.channels import Driven, close
from tests.support.processes import ROOT

MIXED = [97e-9, 98e-9, 99e-9, 100e-9, 101e-9]


@pytest.mark.parametrize(
    ("example", "name", "lines", "samples"),
    [
        ("minimal", "clock", ["1.2e-9"], [1.2e-9]),
        ("lab", "ocxo", ["10000000.125"], [1.25e-8]),
        ("hp53131", "clock", ["0.999,999,987,6 s", "1.2 ns"], [-1.24e-8, 1.2e-9]),
        ("linuxptp", "ptp", *STREAMS["ptp4l through syslog"][2:]),
        ("chrony", "system-clock", *STREAMS["chrony refclocks"][2:]),
        ("ppstest", "pps0", *STREAMS["ppstest"][2:]),
        ("gnss-sawtooth", "gnss", ["7,1.5,500", "8,2.5,-300", "9,0.7,0"], [None, 2e-9, 1e-9]),
        ("dual-mixer", "intervals", ["0.097", "0.098", "0.099", "0", "0.001"], MIXED),
        ("regex", "picpet", *STREAMS["picpet"][2:]),
        ("regex", "fa2", ["   F:0010000000.001234567"], [1.234567e-10]),
        ("regex", "tinypfa", ["1.234567890123e-09 ChA", "5e-09 ChB"], [1.234567890123e-9]),
    ],
)
def test_example(example, name, lines, samples):
    channel = Driven(Channel(load_config(ROOT / "config" / f"{example}.yaml").channels[name]))
    assert channel.send(*lines).samples() == [value and close(value) for value in samples]
