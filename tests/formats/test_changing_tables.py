"""Tables that change in the middle, as joined or torn logs do."""

import pytest

from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Reading, Rejected
from stabvard.formats.parser import Selection


def read(*parts, **keys):
    events = Decoder(Selection(input="phase", **keys)).feed("".join(parts).encode())
    values = [float(event.value) for event in events if isinstance(event, Reading)]
    return values, [event.detail for event in events if isinstance(event, Rejected)]


def rows(start, rest=""):
    return "".join(f"{k},{k}.5{rest}\n" for k in range(start, start + 100))


@pytest.mark.parametrize("heading", ["time,phase ({})\n", "# unit: {}\n"])
def test_rows_in_another_unit_are_rejected_until_the_first_one_is_back(heading):
    ns, ps = heading.format("ns"), heading.format("ps")
    values, rejected = read(ns, rows(0), ns, rows(100), ps, rows(200), ns, rows(300))
    assert values == [k + 0.5 for k in (*range(200), *range(300, 400))]
    assert rejected == ["the unit is 'ps', and was 'ns' at first"] * 100


def test_a_row_that_is_torn_before_its_point_is_rejected():
    values, rejected = read(rows(0, ",21"), "100,10\n", rows(101, ",21"), column=1)
    assert (values, len(rejected)) == ([k + 0.5 for k in range(201) if k != 100], 1)
