"""Any other line format, by a regular expression with named groups."""

import re
from collections.abc import Sequence

from stabvard.errors import OptionError
from stabvard.formats.cells import in_base_unit, number, seconds_of
from stabvard.formats.events import Event, Reading, Rejected, quoted, unreadable
from stabvard.formats.parser import Parser, Selection

_GROUPS = ("value", "time", "mjd", "label", "unit")


class RegexParser(Parser):
    options = ("select", "pattern", "time", "decimal")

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

    def line(self, text: str) -> Sequence[Event]:
        if (match := self._pattern.search(text)) is None:
            return () if text[0] == "#" else (Rejected("unmatched", f"no match: {quoted(text)}"),)
        groups = {name: part.strip() for name, part in match.groupdict("").items()}
        event = self._reading(groups) or unreadable(text)
        return self.labelled(event, groups["label"]) if "label" in groups else (event,)

    def _reading(self, groups: dict[str, str]) -> Reading | None:
        comma = self.selection.decimal == "comma"
        value = number(groups["value"].replace(",", ".") if comma else groups["value"])
        if value is not None and "unit" in groups:
            value = in_base_unit(value, groups["unit"])
        # With both groups, `time` is the second of the day.
        parts = [
            seconds_of(groups[name], mjd=name == "mjd" or self.selection.time == "mjd")
            for name in ("time", "mjd")
            if name in groups
        ]
        if value is None or None in parts:
            return None
        return Reading(value, sum(filter(None, parts), 0.0) if parts else None)
