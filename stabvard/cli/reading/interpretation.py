"""Decides how a recording is read, from the command line's options and the recording's start."""

import contextlib
from dataclasses import fields, replace
from fractions import Fraction
from typing import Any, NamedTuple

from stabvard.cli.reading.input_file import naming_the_file
from stabvard.cli.reading.link_constants import link_scale
from stabvard.cli.reading.recording import Recording
from stabvard.errors import DataError, OptionError
from stabvard.formats.events import some_of
from stabvard.formats.files.optical_link import comparator_named_in
from stabvard.formats.generic.table_layout import series_of_a_table
from stabvard.formats.parser import COLUMN_KEYS, Selection, column_of
from stabvard.formats.registry import make_parser, parser_class
from stabvard.formats.sniff import Sniffed, first_lines
from stabvard.formats.text.dates import guess_at
from stabvard.intake.options import IntakeOptions, make_intake_options
from stabvard.series.strip import INPUT_CHOICE
from stabvard.units import TIME_UNITS, hertz, plain, seconds

_NO_SCALE = 1e-15  # from 1: a link's sB is only a float
Given = dict[str, Any]
"""The command line's options, by name."""


class Interpretation(NamedTuple):
    """How one series of a recording is read. `found` is what the recording's start showed."""

    found: Sniffed
    intake: IntakeOptions
    remarks: list[str]
    """What was assumed, for the user to know."""
    knows_the_input: bool = True
    scale: str = "1"
    """The one that was given, or else what a file beside the recording says."""

    def check_the_input(self) -> None:
        """Raise OptionError if nothing says whether the readings are phase or frequency.

        Call it once the file has been read, so that what is wrong with the file is told first.
        """
        if not self.knows_the_input:
            raise OptionError("input", INPUT_CHOICE)


def selection_of(given: Given) -> Selection:
    chosen = {f.name: given[f.name] for f in fields(Selection) if given[f.name] is not None}
    chosen |= {key: column_of(chosen[key], key) for key in COLUMN_KEYS if key in chosen}
    if "locked" in chosen:
        chosen["locked"] = tuple(part.strip() for part in chosen["locked"].split(","))
    selection = Selection(**chosen)
    if given["format"]:
        make_parser(selection)
    return selection


def given_tau0(given: Given) -> Fraction | None:
    """The tau0 that the options give: `--tau0`, or else the period of `--beat`."""
    if given["tau0"] is not None:
        return seconds(given["tau0"], "tau0")
    return None if given["beat"] is None else 1 / hertz(given["beat"], "beat")


def interpreted(recording: Recording, given: Given) -> Interpretation:
    """How to read the recording. Options win over what the file says, but not in silence."""
    tau0, remarks = given_tau0(given), []
    sniffed = recording.sniffed(selection_of(given), find_format=given["format"] is None, tau0=tau0)
    header, selection = sniffed.header, sniffed.selection
    parser = parser_class(selection.format)
    if selection.input == "environment":
        header = replace(header, input=None, unit=None)
    if header.input and selection.input not in (None, header.input):
        with naming_the_file(recording.name):
            raise DataError(
                f"it says that it holds {header.input}, but --input is {selection.input}"
            )
    input = selection.input or header.input or parser.default_input
    input = input or ("phase" if given["beat"] else None)
    unit = given["unit"] or (header.unit if header.unit_is_plain or given["scale"] == "1" else None)
    if unit == "Hz" and not given["unit"] and not given["nominal"]:
        raise OptionError("nominal", "the readings are in Hz; give the signal's frequency")
    if unit not in (None, "s", "Hz") and not given["unit"]:
        remarks.append(f"the unit is {unit}, as the file says")
    implied_tau0 = parser.default_tau0 or sniffed.tau0
    if implied_tau0 and input == "timestamp":
        implied_tau0 = _whole_cycles(
            implied_tau0 * TIME_UNITS.get(unit or "s", 1), given["nominal"]
        )
    if not (tau0 or header.tau0 or implied_tau0) and sniffed.first_reading:
        remarks.append("tau0 is taken as 1 s; give --tau0 if it is not")
    elif (
        not (tau0 or header.tau0)
        and implied_tau0
        and implied_tau0 >= 1000
        and selection.time == "seconds"
    ):
        remarks.append(
            f"the tags give a tau0 of {plain(implied_tau0)} s; if they are not seconds, give --time"
        )
    if (date := sniffed.unsettled_date) is not None:
        remarks.append(f"{guess_at(date)}; give --date-order if it is not")
    if input is None and sniffed.first_reading:
        raise OptionError("input", INPUT_CHOICE)
    if selection.format == "optical_link":
        given = _for_a_link(recording, given, remarks)
    intake = make_intake_options(
        replace(selection, input=input or parser.inputs[0], unit=unit),
        tau0 or header.tau0 or implied_tau0 or Fraction(1),
        gate=given["gate"] and seconds(given["gate"], "gate"),
        **{key: given[key] for key in ("nominal", "scale", "wrap", "beat", "timing")},
        correction_shift=given["correction_shift"],
        correction_sign=given["correction_sign"],
    )
    return Interpretation(sniffed, intake, remarks, input is not None, given["scale"])


def _for_a_link(recording: Recording, given: Given, remarks: list[str]) -> Given:
    """The options with the scale of an optical link's output, unless they have their own."""
    first_line = recording.head.lstrip("\ufeff").partition("\n")[0]
    if not given["format"] and comparator_named_in(first_line) is None:
        remarks.append(
            "it is read as an optical link's frequency, with flag 0 as a gap; if it is none, give "
            "--format columns"
        )
    if given["scale"] not in ("1", "-1") or given["unit"]:
        return given
    scale = link_scale(recording.first_name, first_line, given["nominal"])
    if scale is None or abs(scale - 1) < _NO_SCALE:
        return given
    remarks.append(f"the scale is {float(scale):.12g}, as the .yml file says")
    return given | {"scale": repr(float(scale) * int(given["scale"]))}


def _whole_cycles(interval: Fraction, nominal: str | None) -> Fraction:
    """The interval rounded to whole cycles of the nominal frequency, if it has under 100.

    The timestamps' own error is the frequency offset, and must not be taken into tau0.
    """
    if nominal is None:
        return interval
    frequency = hertz(nominal, "nominal")
    cycles = round(interval * frequency)
    return cycles / frequency if 0 < cycles < 100 else interval


def parts_of(recording: Recording, given: Given, key: str, count: int) -> list[Interpretation]:
    """An interpretation for each of the `count` columns, labels or fields that `key` names."""
    names = [name.strip() for name in given[key].split(",")]
    if len(set(names) - {""}) != count or len(names) != count:
        raise OptionError(key, f"name {count} different columns or labels, with commas between")
    format = given["format"] or recording.format_for(selection_of(given))
    ways = [
        way
        for way in ("column", "select", "field")
        if way in parser_class(format).options and given[way] is None
    ]
    for way in ways:
        with contextlib.suppress(DataError):
            parts = [
                interpreted(recording, given | {way: name, "format": format}) for name in names
            ]
            found = [part.found for part in parts]
            if all(each.first_reading and (way != "field" or each.has_fields) for each in found):
                tau0 = parts[0].intake.conversion.tau0
                chosen = given | {"format": format, "tau0": tau0}
                return [interpreted(recording, chosen | {way: name}) for name in names]
    wanted = " and ".join(names) if count < 4 else some_of(names)
    raise DataError(f"{recording.name}: read as {format}, it has no readings of {wanted}")


def sensor_in(recording: Recording, given: Given, name: str) -> Interpretation:
    """How to read the sensor `name` from the same recording as the clock.

    It shares the options on how lines are written, and none on what the clock's readings mean.
    """
    of_the_clock = "unit", "nominal", "wrap", "beat", "gate", "correction", "correction_unit"
    of_the_sensor = given | dict.fromkeys((*of_the_clock, "column", "select", "field"))
    of_the_sensor |= {"status": None, "locked": None, "correction_sign": 1}
    of_the_sensor |= {"input": "environment", "scale": "1", "timing": "auto", "correction_shift": 0}
    return parts_of(recording, of_the_sensor | {"environment": name}, "environment", 1)[0]


def series_in(recording: Recording, given: Given) -> list[str]:
    """The series in a recording: the labels that take turns in its lines, or its value columns."""
    selection = replace(
        selection_of(given), format=given["format"] or recording.format_for(selection_of(given))
    )
    if parser_class(selection.format).tabular:
        with naming_the_file(recording.name):
            return series_of_a_table(first_lines(recording.head), selection, given_tau0(given))
    return list(recording.sniffed(selection, find_format=False, tau0=None).labels)
