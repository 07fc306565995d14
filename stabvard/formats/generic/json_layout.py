"""Works out which fields of JSON records are the time tag and the value."""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import Any

from stabvard.errors import DataError
from stabvard.formats.events import some_of
from stabvard.formats.generic.json_lines import UNIT_FIELDS, conditions_in, decoded, is_chosen
from stabvard.formats.generic.tag_columns import counts_up, kind_of_tags, unit_across_a_boot
from stabvard.formats.parser import Selection
from stabvard.formats.text.dates import moment_of
from stabvard.formats.text.numbers import number, seconds_of
from stabvard.formats.text.rows import TIME_NAME
from stabvard.series.dates import UNIX_TIME

_MOST_SERIES = 8  # that are looked for among the records. A round number
_RECORDS = 100  # of one line that are looked at. A round number
_LATEST_TAG = 4e9  # Unix time, in 2096


def _leaves(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{key}.")
        elif isinstance(value, str):
            yield prefix + key, value


def _fields(lines: list[str], select: str | None) -> dict[str, list[str]]:
    """By its dotted path, each field's values in the records that `select` lets through."""
    named = {name for name, _, _ in conditions_in(select)}
    fields: dict[str, list[str]] = {}
    for document in map(decoded, lines):
        for record in document[:_RECORDS] if isinstance(document, list) else [document]:
            if not isinstance(record, dict) or record.keys() & {"fields", "metrics"}:
                continue  # Telegraf's records name their own parts
            for key, value in _leaves(record) if is_chosen(record, select) else ():
                if key not in named:
                    fields.setdefault(key, []).append(value)
    return fields


def _are_tags(name: str, cells: list[str]) -> bool:
    if number(cells[0]) is None:
        return len(set(cells)) > 1 and all(map(moment_of, cells))
    is_named = bool(TIME_NAME.fullmatch(name)) or name.lower() == "ts"
    return (is_named or UNIX_TIME < (seconds_of(cells[0]) or 0) < _LATEST_TAG) and counts_up(cells)


def json_layout(
    lines: list[str], selection: Selection, tau0: Fraction | None
) -> tuple[Selection, str]:
    """The selection with its fields filled in, and the value's name, which may give its unit."""
    if not (fields := _fields(lines, selection.select)):
        return selection, ""
    tag = selection.time_field or next(
        (key for key in ("time", "timestamp") if key in fields), None
    )
    if tag is None and selection.time != "none" and selection.input != "timestamp":
        others = (key for key in fields if key not in (selection.field, "value"))
        tag = next((key for key in others if _are_tags(key, fields[key])), None)
        selection = replace(selection, time_field=tag)
    is_named = tag in fields and tag not in ("time", "timestamp") and TIME_NAME.fullmatch(tag)
    if tag and is_named and selection.time == "auto":
        kind = kind_of_tags(fields[tag], tag, tau0)
        selection = replace(selection, time="auto" if kind in ("none", "index") else kind)
    if tag in fields and selection.time in ("auto", "seconds"):
        selection = replace(selection, time=unit_across_a_boot(fields[tag]) or selection.time)
    if selection.field is None and "value" not in fields:
        taken = tag, selection.status, selection.correction
        numeric = [key for key, cells in fields.items() if key not in taken and number(cells[0])]
        if len(numeric) > 1:
            raise DataError(
                f"several fields have numbers ({some_of(numeric)}); choose with --field"
            )
        selection = replace(selection, field=next(iter(numeric), None))
    _check_one_series({key: cells for key, cells in fields.items() if key != selection.status})
    name = selection.field or "value"
    beside_it = name[: name.rfind(".") + 1]
    units = (fields.get(prefix + key) for prefix in (beside_it, "") for key in UNIT_FIELDS)
    unit = next((cells[0] for cells in units if cells), None)
    return selection, f"{name} ({unit})" if unit else name


def _check_one_series(fields: dict[str, list[str]]) -> None:
    """Raise DataError if a field has a few words that take turns, as the names of clocks do."""
    for key, cells in fields.items():
        words = sorted(set(cells))
        changes = sum(one != other for one, other in pairwise(cells))
        is_a_label = 1 < len(words) <= _MOST_SERIES and not any(map(number, words))
        if is_a_label and changes > max(0.9 * len(cells), 2 * _MOST_SERIES):
            raise DataError(
                f"its records are of {some_of(words)} in turn; choose one, as with --select "
                f"{key}={words[0]}"
            )
