"""Parses any line format, by the user's regular expression with named groups."""

import re
from collections.abc import Sequence

from stabvard.errors import OptionError
from stabvard.formats.events import Event, Reading, Rejected, quoted, unreadable
from stabvard.formats.parser import Parser, Selection
from stabvard.formats.text.numbers import in_base_unit, number, seconds_of

_GROUPS = ("value", "time", "mjd", "label", "unit", "correction", "status")


class RegexParser(Parser):
    options = (
        "select",
        "pattern",
        "time",
        "decimal",
        "timezone",
        "date_order",
        "correction_unit",
        "locked",
    )

    def __init__(self, selection: Selection) -> None:
        super().__init__(selection)
        try:
            self._pattern = re.compile(selection.pattern or "")
        except re.error as error:
            raise OptionError("pattern", f"{error}; write a Python regular expression") from None
        groups = set(self._pattern.groupindex)
        if "value" not in groups or groups - set(_GROUPS):
            raise OptionError(
                "pattern",
                r"it needs a group (?P<value>\S+), and may have only " + ", ".join(_GROUPS[1:]),
            )
        if ("status" in groups) != bool(selection.locked):
            raise OptionError("status", "give both a group (?P<status>...) and its locked values")

    def line(self, text: str) -> Sequence[Event]:
        if (match := self._pattern.search(text)) is None:
            return () if text[0] == "#" else (Rejected("unmatched", f"no match: {quoted(text)}"),)
        groups = {name: part.strip() for name, part in match.groupdict("").items()}
        if "label" in groups and (others := self.unless_followed(groups["label"])) is not None:
            return others
        if (events := self._reading(groups)) is None:
            return (unreadable(text),)
        if "correction" in groups:
            events = self.corrected(events, groups["correction"], None)
        if "status" in groups:
            events = self.with_status(events, groups["status"])
        return self.in_its_turn(events) if "label" in groups else events

    def _reading(self, groups: dict[str, str]) -> Sequence[Event] | None:
        comma = self.selection.decimal == "comma"
        value = number(groups["value"].replace(",", ".") if comma else groups["value"])
        if value is not None and "unit" in groups:
            value = in_base_unit(value, groups["unit"])
        if value is None:
            return None
        if "mjd" not in groups:
            return self.timed(value, groups["time"]) if "time" in groups else (Reading(value),)
        # With both groups, `time` is the second of the day.
        day, second = seconds_of(groups["mjd"], "mjd"), seconds_of(groups.get("time", "0"))
        return None if day is None or second is None else (Reading(value, day + second),)
