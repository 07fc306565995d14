"""Everything that decides how one channel's readings become samples."""

from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

from stabvard.errors import OptionError
from stabvard.formats.events import Notice
from stabvard.formats.parser import Selection
from stabvard.formats.registry import make_parser, parser_class
from stabvard.intake.convert import Conversion, kind_of, make_conversion
from stabvard.slots import INPUT_CHOICE, Kind

DEFAULT_HORIZON = 100  # slots; several of Telegraf's flushes at 1 Hz
MAX_HORIZON = 1024  # slots; the running sums are redone from each late reading on
Averaging = Literal["none", "lambda", "omega"]


def default_stale_after(tau0: Fraction) -> float:
    """Long enough for a TICC to boot and for Telegraf's usual flush."""
    return max(10 * float(tau0), 15.0)


@dataclass(frozen=True)
class IntakeOptions:
    selection: Selection
    conversion: Conversion
    stale_after: float
    horizon: int = DEFAULT_HORIZON
    """Slots by which a tagged reading may be late or early."""
    by_arrival: bool = False
    gate: Fraction | None = None
    averaging: Averaging = "none"
    notices: tuple[Notice, ...] = ()
    """What the set-up itself shows to be doubtful."""

    @property
    def kind(self) -> Kind:
        return kind_of(self.conversion.input)


def make_intake_options(
    selection: Selection,
    tau0: Fraction,
    *,
    unit: str | None = None,
    nominal: str | None = None,
    scale: str = "1",
    wrap: str | None = None,
) -> IntakeOptions:
    parser = parser_class(selection.format)
    input = selection.input or parser.default_input
    if input is None:
        raise OptionError("input", INPUT_CHOICE)
    selection = replace(selection, input=input)
    make_parser(selection)
    native = parser.unit
    if native == "" or "(?P<unit>" in (selection.pattern or ""):
        native = "Hz" if input == "frequency" else "s"
    if native and unit not in (None, native):
        raise OptionError("unit", f"the {selection.format} format sets the unit itself; remove it")
    conversion = make_conversion(
        input, tau0, unit=native or unit, nominal=nominal, scale=scale, wrap=wrap
    )
    return IntakeOptions(selection, conversion, default_stale_after(tau0))
