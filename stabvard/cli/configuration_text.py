"""The commented configuration that `init` prints."""

import json
import re
from fractions import Fraction
from typing import Any, NamedTuple

from stabvard.units import DURATION_UNITS, plain, seconds

Keys = dict[str, Any]
RECEIVER = "receiver"  # the name of its source
_SHORT_WINDOW, _LONG_WINDOW = 600, 86400  # seconds
_FEWEST_SLOTS, _MOST_SLOTS = 100, 4_000_000  # of the short window, and of the long one
_REMARKS = {
    "input": "what the numbers are: phase, frequency, period or timestamp",
    "tau0": "the time between readings",
    "select": "one of the series that take turns in the lines",
    "column": "time tags are not counted",
    "scale": "multiplies each sample",
    "correction_sign": "1 takes the correction off, and -1 adds it",
    "correction_shift": "each correction is for the reading this much later",
    "unit": "of the readings",
    "nominal": "the signal's frequency",
    "windows": "the curves are of the newest samples, over each of these",
}


def _scalar(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else str(value)
    is_plain = re.fullmatch(r"[\w/.][\w/.+-]*|-\d+", text) and text != "null"
    return text if is_plain else json.dumps(text)


def duration_text(value: Fraction) -> str:
    for unit in ("d", "h", "m"):
        if value % DURATION_UNITS[unit] == 0:
            return f"{value // DURATION_UNITS[unit]}{unit}"
    return f"{plain(value)}s" if Fraction(plain(value)) == value else f"{value}s"


class ChannelToConfigure(NamedTuple):
    keys: Keys
    limit: str | None = None
    """For a servo's offset, a limit that the noise of its readings leaves room for."""


def _channel_text(name: str, keys: Keys, limit: str | None) -> str:
    """One channel as YAML, with windows and alerts that suit its tau0."""
    tau0 = seconds(keys["tau0"])
    short = max(Fraction(_SHORT_WINDOW), _FEWEST_SLOTS * tau0)
    long = max(Fraction(_LONG_WINDOW), 12 * short)
    if long > _MOST_SLOTS * tau0:
        long = Fraction(3600 if _MOST_SLOTS * tau0 >= 3600 else max(int(_MOST_SLOTS * tau0), 12))
        short = long / 12
    first, second = duration_text(short), duration_text(long)
    lines = [
        (key, _scalar(value)) for key, value in keys.items() if key not in ("status", "locked")
    ]
    if "locked" in keys:
        way = "field" if keys.get("format") in ("json", "telegraf", "influx") else "column"
        place = f"{way}: {_scalar(keys['status'])}, " if "status" in keys else ""
        lines.append(("status", f"{{{place}locked: [{', '.join(map(_scalar, keys['locked']))}]}}"))
    lines.append(("windows", f"[{first}, {second}]"))
    text = "".join(
        f"    {f'{key}: {value}':<28} # {_REMARKS[key]}\n"
        if key in _REMARKS
        else f"    {key}: {value}\n"
        for key, value in lines
    )
    more_alerts = ""
    if limit:
        more_alerts += "      # The time error itself. Put in what your application needs.\n"
        more_alerts += f"      far-off: {{kind: limit, max_abs: {limit}}}\n"
    if "locked" in keys or (keys.get("format") == "linuxptp" and not keys.get("free_running")):
        more_alerts += "      unlocked: {kind: lock}\n"
    return (
        f"  {_scalar(name)}:\n{text}    alerts:\n"
        f"      # The last {first} against this clock's own past.\n"
        f"      worse: {{kind: degradation, window: {first}, baseline: {second}}}\n"
        "      # Steps in phase or frequency, and glitches.\n      steps: {kind: jump}\n"
        f"{more_alerts}"
        "      # For limits of your own, and the ITU-T standards, see docs/alerts.md.\n"
    )


def configuration_text(sources: dict[str, Keys], channels: dict[str, ChannelToConfigure]) -> str:
    text = (
        "# Check it with `stabvard check --config FILE`, and start it with `stabvard run`.\n"
        "# docs/configuration.md has every key.\n\nsources:\n"
    )
    for name, keys in sources.items():
        if keys["kind"] == "file":
            text += (
                "  # The daemon follows this file as it grows. For a live port, see kind: serial.\n"
            )
        pairs = ", ".join(f"{key}: {_scalar(value)}" for key, value in keys.items())
        text += f"  {name}: {{{pairs}}}\n"
    text += "\nchannels:\n"
    if RECEIVER in sources:
        tau0 = next(iter(channels.values())).keys["tau0"]
        text += f"  qerr: {{source: {RECEIVER}, format: ubx, select: qerr, tau0: {tau0}}}\n"
    return text + "".join(_channel_text(name, *each) for name, each in channels.items())
