"""The limits of each recommendation, in ns, with tau in seconds.

They are second-hand; docs/alerts.md has the editions and the sources.
"""

from math import inf
from typing import Literal, NamedTuple, cast, get_args

from stabvard.errors import OptionError

Interface = Literal["pps", "ptp"]
MeasurementFilter = Literal["none", "low_pass", "high_pass", "moving_mean"]
Quantity = Literal["max_abs", "mean_of_1000_s", "peak_to_peak", "mtie", "tdev"]
NANOSECOND = 1e-9
_LEAST_REACH = 100.0  # seconds; up to here a PRTC's limits are at their tightest


class Piece(NamedTuple):
    """Up to `last_tau`, the limit is constant + slope tau^power."""

    last_tau: float
    constant: float
    slope: float = 0.0
    power: float = 1.0


class Mask(NamedTuple):
    """A limit for each tau above `first_tau`, up to the end of its last piece."""

    first_tau: float
    pieces: tuple[Piece, ...]

    def at(self, tau: float) -> float:
        """The limit in seconds. The first and the last piece are carried on beyond their ends."""
        piece = next((each for each in self.pieces if tau <= each.last_tau), self.pieces[-1])
        return float(piece.constant + piece.slope * tau**piece.power) * NANOSECOND

    @property
    def last_tau(self) -> float:
        return self.pieces[-1].last_tau

    @property
    def needed_tau(self) -> float:
        """The tau that a record must reach to pass. No record reaches the end of an open mask."""
        return self.last_tau if self.last_tau < inf else _LEAST_REACH


class Requirement(NamedTuple):
    """One of a recommendation's limits, with the filter that it is measured through."""

    name: str
    quantity: Quantity
    limit: Mask
    filter: MeasurementFilter = "none"


def _mask(first_tau: float, *pieces: tuple[float, ...]) -> Mask:
    return Mask(first_tau, tuple(Piece(*piece) for piece in pieces))


def _at_most(limit: float) -> Mask:
    return _mask(0.0, (inf, limit))


_PRC_TDEV = _mask(0.1, (100, 3), (1000, 0, 0.03), (inf, 30))
MASKS = {
    "g811_prc": {"mtie": _mask(0.1, (1000, 25, 0.275), (inf, 290, 0.01)), "tdev": _PRC_TDEV},
    "g8272_prtc_a": {"mtie": _mask(0.1, (273, 25, 0.275), (inf, 100)), "tdev": _PRC_TDEV},
    "g8272_prtc_b": {
        "mtie": _mask(0.1, (54.5, 25, 0.275), (inf, 40)),
        "tdev": _mask(0.1, (100, 1), (500, 0, 0.01), (inf, 5)),
    },
    "g8272_1_eprtc": {
        "mtie": _mask(0.1, (1, 4), (100, 3.89, 0.11114), (4e5, 15, 3.75e-5), (inf, 30)),
        "tdev": _mask(0.1, (3e4, 1), (3e5, 0, 3.33333e-5), (inf, 10)),
    },
}
"""The masks that a `mask` alert can name, by estimator."""


def _primary_reference(name: str, time_error: float) -> tuple[Requirement, ...]:
    """G.8272 and G.8272.1. A PPS interface is measured without the moving mean."""
    return (
        Requirement("max_te", "max_abs", _at_most(time_error), "moving_mean"),
        Requirement("mtie", "mtie", MASKS[name]["mtie"], "moving_mean"),
        Requirement("tdev", "tdev", MASKS[name]["tdev"], "moving_mean"),
    )


def _boundary_clock(
    time_error: float, constant: float, mtie: float, tdev: float, high: float
) -> tuple[Requirement, ...]:
    """G.8273.2, tables 7-1 to 7-7. Its masks begin with 16 packets a second."""
    return (
        Requirement("max_te", "max_abs", _at_most(time_error)),
        Requirement("cte", "mean_of_1000_s", _at_most(constant)),
        Requirement("dte_high", "peak_to_peak", _at_most(high), "high_pass"),
        Requirement("mtie", "mtie", _mask(0.06, (1000, mtie)), "low_pass"),
        Requirement("tdev", "tdev", _mask(0.06, (1000, tdev)), "low_pass"),
    )


def _equipment_clock(mtie: Mask, tdev: Mask) -> tuple[Requirement, ...]:
    """G.8262, wander generation at a constant temperature."""
    return Requirement("mtie", "mtie", mtie), Requirement("tdev", "tdev", tdev)


_POINT_C_MTIE = _mask(1.3, (2.4, 100, 75), (275, 277, 1.1), (10_000, 580))
STANDARDS = {
    "g8272_prtc_a": _primary_reference("g8272_prtc_a", 100),
    "g8272_prtc_b": _primary_reference("g8272_prtc_b", 40),
    "g8272_1_eprtc": _primary_reference("g8272_1_eprtc", 30),
    "g8273_2_class_a": _boundary_clock(time_error=100, constant=50, mtie=40, tdev=4, high=70),
    "g8273_2_class_b": _boundary_clock(time_error=70, constant=20, mtie=40, tdev=4, high=70),
    "g8273_2_class_c": _boundary_clock(time_error=30, constant=10, mtie=10, tdev=2, high=30),
    "g8273_2_class_d": (Requirement("max_te", "max_abs", _at_most(5), "low_pass"),),
    "g8271_1_point_c": (
        Requirement("max_te", "max_abs", _at_most(1100), "low_pass"),
        Requirement("mtie", "mtie", _POINT_C_MTIE, "low_pass"),
    ),
    "g8262_option_1": _equipment_clock(
        _mask(0.1, (1, 40), (100, 0, 40, 0.1), (1000, 0, 25.25, 0.2)),
        _mask(0.1, (25, 3.2), (100, 0, 0.64, 0.5), (1000, 6.4)),
    ),
    "g8262_option_2": _equipment_clock(
        _mask(0.1, (1, 20), (10, 0, 20, 0.48), (1000, 60)),
        _mask(0.1, (2.5, 0, 3.2, -0.5), (40, 2), (1000, 0, 0.32, 0.5), (10_000, 10)),
    ),
}


class Standard(NamedTuple):
    """A recommendation, and the kind of interface that it is applied to."""

    name: str
    interface: Interface

    @property
    def requirements(self) -> list[Requirement]:
        return [
            each._replace(filter="none")
            if each.filter == "moving_mean" and self.interface == "pps"
            else each
            for each in STANDARDS[self.name]
        ]


def standard_named(name: str, interface: str | None) -> Standard:
    if name not in STANDARDS:
        raise OptionError("standard", f"{name!r} is unknown; choose from {', '.join(STANDARDS)}")
    if interface not in (None, *get_args(Interface)):
        raise OptionError("interface", f"{interface!r} is not pps or ptp")
    return Standard(name, cast(Interface, interface or "pps"))
