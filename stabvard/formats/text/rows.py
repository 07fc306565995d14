"""The cells of a table's rows, and the names and units in its heading."""

import csv
import re
from collections.abc import Sequence

from stabvard.formats.text.dates import MARK
from stabvard.units import ANGLE_UNITS, FREQUENCY_UNITS, RATIO_UNITS, TIME_UNITS

COMMENT_MARKS = "#%"
MOST_COLUMNS = 1000
"""Of a table, for finding columns by their names or their contents. A round number."""
TIME_NAME = re.compile(
    r"(t|(unix.?|date.?|local.?|utc.?|elapsed.?)?time.?(stamp|tag)?|unix|epoch|elapsed|seconds|utc"
    r"|date|mjd|datum|zeit|uhrzeit|heure|temps|millis|micros|uptime)"
    r"([ _(\[/]+([mun\N{MICRO SIGN}]?s|m?sec|utc|min|h|hours|d|days|mjd)\W*)?",
    re.I,
)
_QUANTITY_NAME = re.compile(r"(phase|freq|offset|value|reading|period|tic?\b|interval|delay)", re.I)
_REMARK = re.compile(r"[ \t]+#(?!N/A).*", re.I)
_BRACKETED = re.compile(r"\[([^][]*)\],?|\(([^()]*)\),?")
_UNIT_IN_BRACKETS = re.compile(r"[(\[] *([^()\[\]]+?) *[)\]]$")
_UNIT_AT_THE_END = re.compile(r"(?:[_/] *|\bin |\w )([^\W\d_]+)$")
_UNIT_IN_CAMEL_CASE = re.compile(r"[a-z]([MUNP]s|Hz|Pp[mbt])$")
_UNITS = {*TIME_UNITS, *FREQUENCY_UNITS, *RATIO_UNITS, *ANGLE_UNITS}
_PREFIXES = {"": "", "milli": "m", "micro": "u", "nano": "n", "pico": "p", "femto": "f"}
_SPELLINGS = {"\N{DEGREE SIGN}": "deg", "cycle": "cyc", "hz": "Hz", "khz": "kHz", "ghz": "GHz"}
_SPELLINGS |= {"\N{GREEK SMALL LETTER MU}s": "us", "radian": "rad", "degree": "deg"}
_SPELLINGS |= {f"{long}s": f"{short}s" for long, short in _PREFIXES.items() if long}
_SPELLINGS |= {
    f"{prefix}{word}": f"{short}s"
    for long, short in _PREFIXES.items()
    for prefix in (long, short)
    for word in ("sec", "secs", "second", "seconds")
}


def without_trimmings(text: str) -> str:
    """A row less a remark after it, and less brackets around it."""
    if "#" in text:
        text = _REMARK.sub("", text)
    if text[0] in "[(" and (inner := _BRACKETED.fullmatch(text.rstrip())):
        return inner[1] or inner[2] or ""
    return text


def split_cells(text: str, decimal_comma: bool = False) -> list[str]:
    """The cells of a row, with a point for each decimal comma.

    A comma separates cells only where nothing else does; otherwise it is a decimal mark.
    """
    if ";" in text:
        separator = ";"
    elif "|" in text:
        separator, text = "|", text.strip("|")
    elif "\t" in text and ('"' in text or " " not in text.strip() or "\t\t" in text):
        separator = "\t"
    elif "," in text and "\t" not in text and not decimal_comma:
        separator = ","
    elif '"' in text:
        separator = " "
    else:
        return text.replace(",", ".").replace(f"[{MARK}]", MARK).split()
    cells = text.split(separator)
    if '"' in text and "\r" not in text:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    return [cell.strip().strip("'").replace(",", ".") for cell in cells]


def heading_names(text: str) -> list[str]:
    """The column names in a heading, each with its unit if it has one."""
    text = text.lstrip(COMMENT_MARKS).strip()
    if "\t" in text:
        return [name.strip(' "') for name in text.split("\t")]
    names: list[str] = []
    for cell in split_cells(text or "-"):
        if names and cell[:1] in ("(", "[") and not re.search("[,;]", text):
            names[-1] += f" {cell}"  # a unit
        elif names or not cell.endswith(":"):
            names.append(cell)
    return names


def looks_like_a_heading(names: Sequence[str]) -> bool:
    if len(names) == 1:
        return bool(_QUANTITY_NAME.match(names[0])) and len(names[0].split()) < 4
    return any(TIME_NAME.fullmatch(name) or unit_in(name)[0] for name in names) or any(
        _QUANTITY_NAME.fullmatch(name) for name in names
    )


def without_its_unit(name: str) -> str:
    """A column's name less a unit in brackets at its end."""
    return _UNIT_IN_BRACKETS.sub("", name).strip()


def place_of(wanted: str, names: Sequence[str]) -> int | None:
    """The index of the column `wanted`, matched by its whole name or else by that less its unit."""
    for forms in (names, map(without_its_unit, names)):
        folded = [name.casefold() for name in forms]
        if wanted.casefold() in folded:
            return folded.index(wanted.casefold())
    return None


def aligned(names: Sequence[str], cells: Sequence[str]) -> list[str]:
    """The name of each cell. A heading may leave out the time tag, or give it two names."""
    headings, extra = list(names), len(names) - len(cells)
    if extra > 0 and MARK in cells:
        at = cells.index(MARK)
        if all(map(TIME_NAME.fullmatch, headings[at : at + 2])):
            del headings[at]
            extra -= 1
    if extra and headings and not TIME_NAME.fullmatch(headings[0]):
        return headings[extra:] if extra > 0 else [""] * -extra + headings
    return headings + [""] * -extra


def unit_in(name: str) -> tuple[str | None, str | None]:
    """The known unit in a column's name, and failing that, any other text it has in brackets."""
    bracketed = _UNIT_IN_BRACKETS.search(name)
    match = bracketed or _UNIT_AT_THE_END.search(name) or _UNIT_IN_CAMEL_CASE.search(name)
    word = match[1] if match else name
    word = word.lower() if match and match.re is _UNIT_IN_CAMEL_CASE else word
    word = _SPELLINGS.get(word.lower(), word)
    if word in _UNITS and (match or len(word) > 1):
        return word, None
    return None, bracketed[1] if bracketed else None


def has_a_plain_unit(name: str) -> bool:
    """Whether a column's name ends in a time or frequency unit, as in `(ns)`, `_ns` or `in ns`."""
    match = re.search(r"(?:[(\[_/] *|\bin )([^\W\d_]+)[)\]]?$", name)
    return match is not None and match[1] in TIME_UNITS | FREQUENCY_UNITS
