"""The table of formats by name, and the making of a parser for a selection."""

from dataclasses import fields

from stabvard.errors import OptionError
from stabvard.formats.files.cggtts import CggttsParser
from stabvard.formats.files.optical_link import OpticalLinkParser
from stabvard.formats.files.rinex import RinexParser
from stabvard.formats.files.stable32 import Stable32Parser
from stabvard.formats.files.tempo2 import Tempo2Parser
from stabvard.formats.files.timelab import TimeLabParser
from stabvard.formats.generic.columns import ColumnsParser
from stabvard.formats.generic.influx import InfluxParser
from stabvard.formats.generic.json_lines import JsonParser
from stabvard.formats.generic.regex import RegexParser
from stabvard.formats.instruments.hp53131 import Hp53131Parser
from stabvard.formats.instruments.kk import KkParser
from stabvard.formats.instruments.moku import MokuParser
from stabvard.formats.instruments.ticc import TiccParser
from stabvard.formats.instruments.ubx import UbxParser
from stabvard.formats.logs.chrony import ChronyParser
from stabvard.formats.logs.gpsd import GpsdParser
from stabvard.formats.logs.linuxptp import LinuxptpParser
from stabvard.formats.logs.ntpd import NtpdParser
from stabvard.formats.logs.ppstest import PpstestParser
from stabvard.formats.parser import CORRECTION_UNITS, Parser, Selection
from stabvard.formats.text.calendar import zone_of

FORMATS: dict[str, type[Parser]] = {
    "columns": ColumnsParser,
    "json": JsonParser,
    "telegraf": JsonParser,
    "influx": InfluxParser,
    "ticc": TiccParser,
    "hp53131": Hp53131Parser,
    "kk": KkParser,
    "ubx": UbxParser,
    "stable32": Stable32Parser,
    "linuxptp": LinuxptpParser,
    "chrony": ChronyParser,
    "ppstest": PpstestParser,
    "ntpd": NtpdParser,
    "gpsd": GpsdParser,
    "timelab": TimeLabParser,
    "moku": MokuParser,
    "rinex": RinexParser,
    "cggtts": CggttsParser,
    "tempo2": Tempo2Parser,
    "optical_link": OpticalLinkParser,
    "regex": RegexParser,
}


def parser_class(name: str) -> type[Parser]:
    if name not in FORMATS:
        raise OptionError("format", f"{name!r} is unknown; choose from {', '.join(FORMATS)}")
    return FORMATS[name]


def make_parser(selection: Selection) -> Parser:
    """The parser for a selection, whose settings are checked against its format.

    A setting that the format would ignore is an error: the user expects it to choose data.
    """
    name, kind = selection.format, parser_class(selection.format)
    for field in fields(selection)[3:]:
        if getattr(selection, field.name) != field.default and field.name not in kind.options:
            key = "status" if field.name == "locked" else field.name
            raise OptionError(key, f"the {name} format has no use for it; remove it")
    if "status" in kind.options and (selection.status is None) == bool(selection.locked):
        raise OptionError("status", "give both its column or field, and its locked values")
    if selection.locked and selection.input == "environment":
        raise OptionError("status", "a sensor has no use for it; remove it")
    if selection.input is not None and selection.input not in kind.inputs:
        raise OptionError("input", f"the {name} format holds {' or '.join(kind.inputs)}")
    if selection.correction is not None and selection.correction in (
        selection.column,
        selection.field,
    ):
        raise OptionError("correction", "it names the readings themselves; name their correction")
    if selection.timezone is not None:
        zone_of(selection.timezone)
    if selection.correction_unit not in (None, *CORRECTION_UNITS):
        raise OptionError("correction_unit", f"use one of {', '.join(CORRECTION_UNITS)}")
    return kind(selection)
