"""Everything that decides how one channel's readings become samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

from stabvard.errors import OptionError
from stabvard.formats.events import Notice
from stabvard.formats.parser import Selection
from stabvard.formats.registry import make_parser, parser_class
from stabvard.intake.convert import Conversion, kind_of, make_conversion
from stabvard.series.strip import INPUT_CHOICE, Kind
from stabvard.stats.standards.limits import Interface

DEFAULT_HORIZON = 100  # slots; several of Telegraf's flushes at 1 Hz
MAX_HORIZON = 1024  # slots; the running sums are redone from each late reading on
Averaging = Literal["none", "lambda", "omega"]
Timing = Literal["auto", "arrival", "exact"]
MAX_SHIFT = 100  # slots


def default_stale_after(tau0: Fraction) -> float:
    """Seconds of silence until a channel is stale: enough for a TICC's boot or Telegraf's flush."""
    return max(10 * float(tau0), 15.0)


@dataclass(frozen=True)
class IntakeOptions:
    selection: Selection
    conversion: Conversion
    stale_after: float
    horizon: int = DEFAULT_HORIZON
    """Slots by which a tagged reading may be late or early."""
    timing: Timing = "auto"
    correction_shift: int = 0
    correction_sign: int = 1
    has_a_correction_channel: bool = False
    """Whether it is a difference whose second channel is a correction for its first."""
    announces: bool = False
    """Whether each reading comes straight from a receiver, before the pulse that it is for."""
    gate: Fraction | None = None
    averaging: Averaging = "none"
    notices: tuple[Notice, ...] = ()
    """Warnings that follow from the set-up itself, whatever the readings."""

    @property
    def by_arrival(self) -> bool:
        return self.timing == "arrival"

    @property
    def carries_phase(self) -> bool:
        return self.timing == "exact" and self.conversion.input == "phase"

    @property
    def takes_runs(self) -> bool:
        """Whether each reading's sample follows from it alone, so that many may be made at once."""
        conversion = self.conversion
        is_a_wrapped_phase = conversion.input == "phase" and conversion.wrap
        return not (conversion.beat or is_a_wrapped_phase or self.carries_phase)

    @property
    def tells_of_lock(self) -> bool:
        return parser_class(self.selection.format).tells_of_lock(self.selection)

    @property
    def is_a_servos_offset(self) -> bool:
        return parser_class(self.selection.format).is_a_servos_offset

    def interface(self, labels: Sequence[str] = ()) -> Interface:
        """What a standard takes the readings to be from, unless told: ptp for ptp4l's offsets.

        `labels` are those of the series in its lines, if they are known.
        """
        parser = make_parser(self.selection)
        chosen = (
            each for each in labels if parser.is_selected(self.selection.select or "", [each])
        )
        name = next(chosen, self.selection.select or "")
        is_another_program = "phc2sys" in name or "ts2phc" in name
        return "ptp" if self.selection.format == "linuxptp" and not is_another_program else "pps"

    @property
    def kind(self) -> Kind:
        return kind_of(self.conversion.input)


def check_the_pairing(sign: int, shift: int) -> None:
    if sign not in (1, -1):
        raise OptionError(
            "correction_sign", "make it 1 to take the correction off, or -1 to add it"
        )
    if abs(shift) > MAX_SHIFT:
        raise OptionError("correction_shift", f"make it from -{MAX_SHIFT} to {MAX_SHIFT}")


def make_intake_options(
    selection: Selection,
    tau0: Fraction,
    *,
    nominal: str | None = None,
    scale: str = "1",
    wrap: str | None = None,
    beat: str | None = None,
    timing: Timing = "auto",
    correction_shift: int = 0,
    correction_sign: int = 1,
    gate: Fraction | None = None,
) -> IntakeOptions:
    """A channel's intake options, checked, with the input and the unit that its format implies."""
    parser, unit = parser_class(selection.format), selection.unit
    input = selection.input or make_parser(selection).header.input or parser.default_input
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
        input, tau0, unit=native or unit, nominal=nominal, scale=scale, wrap=wrap, beat=beat
    )
    if parser.is_a_difference and conversion.nominal:
        conversion = replace(conversion, unit=conversion.unit / conversion.nominal, nominal=None)
    check_the_pairing(correction_sign, correction_shift)
    return IntakeOptions(
        selection,
        conversion,
        default_stale_after(tau0),
        timing="exact" if timing == "auto" and parser.has_exact_tags else timing,
        correction_shift=correction_shift,
        correction_sign=correction_sign,
        gate=gate,
    )


def difference_intake(
    first: IntakeOptions, beat: Fraction | None = None, gain: Fraction = Fraction(1)
) -> IntakeOptions:
    """The intake options of a difference, from those of its first channel.

    `beat` and `gain` are a dual mixer's, if the two channels do not say so themselves.
    """
    parent = first.conversion
    conversion = Conversion(first.kind, parent.tau0)
    if parent.input == "timestamp" and (beat or parent.beat):
        conversion = replace(conversion, scale=gain * abs(parent.scale), beat=beat or parent.beat)
    elif parent.input == "timestamp":
        conversion = replace(conversion, wrap=parent.tau0 * abs(parent.scale))
    return IntakeOptions(Selection(input=first.kind), conversion, first.stale_after)
