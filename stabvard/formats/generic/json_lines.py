"""Parses JSON readings, plain or as Telegraf writes them."""

import json
import re
from collections.abc import Sequence
from typing import Any

from stabvard.formats.events import GAP, Event, Reading, Rejected, changed_unit, unreadable
from stabvard.formats.parser import Parser, RowSyntax
from stabvard.formats.text.numbers import number
from stabvard.formats.text.rows import unit_in

MAX_JSON_DEPTH = 16
UNIT_FIELDS = "unit", "units"
_STRINGS = re.compile(r'"(?:[^"\\]|\\.)*+"?')
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_NUMBER = r"-?(?:0|[1-9][0-9]{0,31})(?:\.[0-9]{1,32})?(?:[eE][-+]?[0-9]{1,3})?"
_SYNTAX = RowSyntax(_NUMBER, _NUMBER, _NUMBER)
ABSENT = object()
"""Stands for a field that a record does not have. JSON's null is None, and means a gap."""


def _too_deep(text: str) -> bool:
    if text.count("[") + text.count("{") <= MAX_JSON_DEPTH:
        return False
    depth = 0
    for bracket in re.finditer(r"[][{}]", _STRINGS.sub("", text)):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > MAX_JSON_DEPTH:
            return True
    return False


def _lookup(record: dict[str, Any], path: str) -> Any:
    """The value at a dotted path such as `fields.offset`, or ABSENT."""
    if path in record:
        return record[path]
    head, _, rest = path.partition(".")
    return _lookup(record[head], rest) if isinstance(record.get(head), dict) else ABSENT


def conditions_in(select: str | None) -> list[tuple[str, str, str]]:
    """Each word of `select`, partitioned at its equals sign."""
    return [word.partition("=") for word in (select or "").replace(",", " ").split()]


def is_chosen(record: dict[str, Any], select: str | None) -> bool:
    """Whether a record meets each condition in `select`: `name=value`, or a value of any field."""
    return all(
        _lookup(record, word) == value if equals else word in record.values()
        for word, equals, value in conditions_in(select)
    )


def decoded(text: str) -> Any:
    """A JSON document with its numbers left as text; None if it is invalid or too deep."""
    try:
        return None if _too_deep(text) else _DECODER.decode(text.strip())
    except ValueError:
        return None


def as_json_lines(text: str) -> str | None:
    """A file that is one JSON array, rewritten with a record on each line; None for other text."""
    if not isinstance(records := decoded(text), list):
        return None
    return "".join(json.dumps(r if isinstance(r, dict | list) else [r]) + "\n" for r in records)


class MetricParser(Parser):
    """Picks one field from records that have a name, tags and several fields."""

    def metric(
        self, name: str, tags: dict[str, Any], fields: dict[str, Any], time: Any, text: str
    ) -> Sequence[Event]:
        """The events of one record, whose name and tags say which series it belongs to."""
        field = self.selection.field
        if field is None and len(fields) == 1:
            [field] = fields
        value = _lookup(fields, (field or "value").removeprefix("fields."))
        if value is ABSENT and field is not None:
            return ()
        names = [name, *(f"{key}={tag}" for key, tag in sorted(tags.items()))]
        if field is not None and self.selection.field is None:
            names.append(field)
        if (others := self.unless_followed(*names)) is not None:
            return others
        return self.in_its_turn(self.reading(value, time, fields, text))

    def reading(self, value: Any, time: Any, fields: dict[str, Any], text: str) -> Sequence[Event]:
        """The events for one value and its time tag. Either may be ABSENT."""
        self.used.add("field")
        if value is ABSENT:
            return (unreadable(text, f"no field {self.selection.field or 'value'!r}; set field"),)
        digits = GAP if value is None else number(value) if isinstance(value, str) else None
        if digits is None:
            return (unreadable(text, "the value is not a number"),)
        events: Sequence[Event] | None = (Reading(digits),)
        if time is not ABSENT or self.selection.time_field is not None:
            events = self.timed(digits, time) if isinstance(time, str) else None
        if events is None:
            return (unreadable(text, "no usable time"),)
        if self.selection.status is not None:
            status = _lookup(fields, str(self.selection.status).removeprefix("fields."))
            is_plain = isinstance(status, str | bool)  # numbers are decoded as text
            events = self.with_status(events, str(status).strip('"') if is_plain else None)
        if self.selection.correction is None:
            return events
        name = str(self.selection.correction)
        cell = _lookup(fields, name.removeprefix("fields."))
        return self.corrected(events, cell if isinstance(cell, str) else None, unit_in(name)[0])


class JsonParser(MetricParser):
    options = (
        *("select", "field", "time_field", "time", "timezone", "date_order"),
        *("correction", "correction_unit", "status", "locked"),
    )
    has_regular_rows = True

    @classmethod
    def recognises(cls, line: str) -> bool:
        return line.startswith(('{"', '[{"'))

    def row_syntax(self) -> RowSyntax | None:
        return _SYNTAX if self.selection.status is None else None

    def document(self, text: str) -> Sequence[Event] | None:
        body = text.strip()
        if not body.startswith(("{", "[")):
            return None
        events = self.line(body)
        several = "\n" in body and re.match(r"[\[{].*[\]}]\s*\n\s*\S", body)
        return None if several and events and isinstance(events[0], Rejected) else events

    def line(self, text: str) -> Sequence[Event]:
        if _too_deep(text):
            return (Rejected("too_deep", f"JSON is nested more than {MAX_JSON_DEPTH} deep"),)
        try:
            document = _DECODER.decode(text)
        except (ValueError, RecursionError):
            return (unreadable(text, "not valid JSON"),)
        if isinstance(document, dict) and isinstance(document.get("metrics"), list):
            document = document["metrics"]
        records = document if isinstance(document, list) else [document]
        return [event for record in records for event in self._record(record, text)]

    def _record(self, record: Any, text: str) -> Sequence[Event]:
        if not isinstance(record, dict):
            nested = record is None or isinstance(record, str)
            return self.reading(record, ABSENT, {}, text) if nested else (unreadable(text),)
        time_field = self.selection.time_field or ("time" if "time" in record else "timestamp")
        time = _lookup(record, time_field)
        if isinstance(record.get("fields"), dict):
            tags = record["tags"] if isinstance(record.get("tags"), dict) else {}
            return self.metric(str(record.get("name", "")), tags, record["fields"], time, text)
        if not is_chosen(record, self.selection.select):
            return ()
        if isinstance(unit := next(filter(None, map(record.get, UNIT_FIELDS)), None), str):
            self.memory.unit = first = self.memory.unit or unit
            if unit != first:
                return (changed_unit(first, unit),)
        return self.reading(_lookup(record, self.selection.field or "value"), time, record, text)
