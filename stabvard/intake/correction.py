"""Takes a correction off each reading, such as a GNSS receiver's quantisation error."""

from math import nan
from typing import NamedTuple

from stabvard.intake.correction_check import CorrectionCheck
from stabvard.series.strip import Value, less, reading_of

_LONGEST_GAP = 1e6  # slots; a longer one is a wild tag


class Row(NamedTuple):
    time: float | None
    value: Value
    correction: float


class Corrector:
    """Pairs each reading with its correction.

    A row's correction belongs to the reading `shift` slots later. A reading with none is a gap.
    """

    def __init__(self, check: CorrectionCheck, tau0: float) -> None:
        self._check, self._tau0 = check, tau0
        self._sign, self._shift = check.in_use
        self._slot, self._time = 0, nan
        self.rows: tuple[Row, ...] = ()

    def add(self, row: Row) -> tuple[float | None, Value] | None:
        """Take a row. If it completes a reading, return that one's tag and corrected value."""
        shift, reach = self._shift, abs(self._shift) + 1
        rows = self.rows = (*self.rows, row)[-reach:]
        if shift < 0 and len(rows) < reach:
            return None
        time, value, _ = rows[0] if shift < 0 else row
        if time is None:
            giver = row if shift < 0 else rows[0]
            givers = [giver] if len(rows) == reach else []
        else:
            wanted = time - shift * self._tau0
            givers = [kept for kept in rows if abs((kept.time or 0.0) - wanted) < self._tau0 / 2]
        correction = givers[-1].correction if givers else nan
        elapsed = nan if time is None else (time - self._time) / self._tau0
        self._slot += round(elapsed) if 0.5 < elapsed < _LONGEST_GAP else 1
        self._time = nan if time is None else time
        self._check.add(self._slot, reading_of(value), correction)
        return time, less(value, self._sign * correction)
