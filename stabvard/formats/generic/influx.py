"""Influx line protocol: `name,tag=x field=1.2e-8,other=3i nanoseconds`."""

import re
from collections.abc import Sequence

from stabvard.formats.events import Event, unreadable
from stabvard.formats.generic.json_lines import ABSENT, MetricParser

_WORD = r"(?:[^\s,=\\]|\\.)++"
_FIELD = re.compile(rf'({_WORD})=("(?:[^"\\]|\\.)*+"|[^\s,"]++)')
_TAG = re.compile(f"({_WORD})=({_WORD})")
_LINE = re.compile(
    rf"(?P<name>{_WORD})(?P<tags>(?:,{_WORD}={_WORD})*+) +"
    rf"(?P<fields>{_FIELD.pattern}(?:,{_FIELD.pattern})*+)(?: +(?P<time>-?\d+))?"
)


def _unescaped(word: str) -> str:
    return re.sub(r"\\([ ,=])", r"\1", word)


class InfluxParser(MetricParser):
    options = ("select", "field", "correction", "correction_unit", "status", "locked")

    @classmethod
    def recognises(cls, line: str) -> bool:
        return bool((match := _LINE.fullmatch(line)) and match["time"])

    def line(self, text: str) -> Sequence[Event]:
        if text.startswith("#"):
            return ()
        if (match := _LINE.fullmatch(text)) is None:
            return (unreadable(text, "not line protocol"),)
        tags = {_unescaped(key): _unescaped(tag) for key, tag in _TAG.findall(match["tags"])}
        fields = {
            _unescaped(key): re.sub(r"(?<=\d)[iu]$", "", value)
            for key, value in _FIELD.findall(match["fields"])
        }
        return self.metric(_unescaped(match["name"]), tags, fields, match["time"] or ABSENT, text)
