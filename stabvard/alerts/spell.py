"""A fault that keeps coming back is one alert with a count, and not a new alert each time."""

from typing import NamedTuple

from stabvard.units import readable

USUAL_SPELL_FROM = 3
"""The occurrence from which an alert stays firing for the next. Two may be chance."""
# Round numbers. After the first few bursts of a spell, a pause of three times the longest so far is
# unlikely. The longest wait is how late the end of a fault may be told.
_TIMES_THE_LONGEST_PAUSE = 3
_LONGEST_WAIT, _FORGOTTEN_AFTER = 8 * 3600.0, 12 * 3600.0  # seconds
_FEWEST_SLOTS = 10  # of those two, for a clock that is read once a day or less


class Spell(NamedTuple):
    """The occurrences of one alert's fault that have come close together. Times are in slots."""

    occurrences: int
    first: int
    last: int
    """The last look at which the fault was there."""
    longest_pause: int = 0
    is_established: bool = False
    """Whether there have been enough for the alert to wait for the next."""

    def wait(self, tau0: float) -> int:
        """For how long the alert stays firing after the fault has gone."""
        most = max(round(_LONGEST_WAIT / tau0), _FEWEST_SLOTS)
        wait = min(_TIMES_THE_LONGEST_PAUSE * self.longest_pause, most)
        return wait if self.is_established else 0

    def remark(self, tau0: float) -> str:
        """What a message adds to say how often it has happened."""
        if self.occurrences < 2:
            return ""
        return f"; {self.occurrences} times in {readable(max(self.last - self.first, 1) * tau0)}"


def with_more(spell: Spell | None, count: int, now: int, spell_from: int, tau0: float) -> Spell:
    """The spell after `count` more occurrences, or a new one if it had ended."""
    if spell is None or now - spell.last > max(_FORGOTTEN_AFTER / tau0, _FEWEST_SLOTS):
        spell = Spell(0, now, now)
    occurrences = spell.occurrences + count
    pause = max(spell.longest_pause, now - spell.last)
    return Spell(occurrences, spell.first, now, pause, occurrences >= spell_from)
