"""The `init` command: looks at a file, a serial port or a topic, and prints a configuration."""

import json
import re
import stat
import urllib.parse
from dataclasses import replace
from fractions import Fraction
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.sampled import Channel
from stabvard.cli.reading.interpretation import (
    Given,
    Interpretation,
    given_tau0,
    interpreted,
    parts_of,
)
from stabvard.cli.reading.listening import Capture, listen
from stabvard.cli.reading.player import note
from stabvard.cli.reading.recording import Recording
from stabvard.config.document import parse_document
from stabvard.config.load import config_from, listen_address
from stabvard.config.sources import MqttConfig, SerialConfig
from stabvard.errors import DataError, OptionError
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Reading, quoted
from stabvard.formats.generic.table_layout import with_numbered_columns
from stabvard.formats.parser import Selection
from stabvard.formats.registry import parser_class
from stabvard.formats.sniff import first_lines
from stabvard.formats.text.tag_intervals import round_interval
from stabvard.units import DURATION_UNITS, plain, readable, seconds

Keys = dict[str, Any]
_MOST_CHANNELS = 16  # of interleaved series; with more, the user must choose. A round number
_ARRIVAL_JITTER = 0.05  # seconds
_SHORT_WINDOW, _LONG_WINDOW = 600, 86400  # seconds
_FEWEST_SLOTS, _MOST_SLOTS = 100, 4_000_000  # of the short window, and of the long one
_LEAST_LIMIT = 100e-9  # seconds: a primary reference's own (ITU-T G.8272)
_LIMIT_OVER_THE_SCATTER = 20  # times its 90 % quantile, for offsets have heavy tails
_REMARKS = {
    "input": "what the numbers are: phase, frequency, period or timestamp",
    "tau0": "the time between readings",
    "select": "one of the series that take turns in the lines",
    "column": "time tags are not counted",
    "scale": "multiplies each sample",
    "unit": "of the readings",
    "nominal": "the signal's frequency",
    "windows": "the curves are of the newest samples, over each of these",
}


def _scalar(value: object) -> str:
    text = str(value).lower() if isinstance(value, bool) else str(value)
    return text if re.fullmatch(r"[\w/.][\w/.+-]*", text) and text != "null" else json.dumps(text)


def _duration(value: Fraction) -> str:
    for unit in ("d", "h", "m"):
        if value % DURATION_UNITS[unit] == 0:
            return f"{value // DURATION_UNITS[unit]}{unit}"
    return f"{plain(value)}s" if Fraction(plain(value)) == value else f"{value}s"


def _source(source: str | None, given: Given) -> tuple[Keys, str | None]:
    """The keys of the source that the command line names, and its MQTT topic if it has one."""
    broker, topic = given["mqtt"], given["topic"]
    if source is not None and source.startswith("mqtt://"):
        broker, _, topic = source.removeprefix("mqtt://").partition("/")
        source, topic = None, urllib.parse.unquote(topic) or given["topic"]
    if (source is None) == (broker is None):
        raise click.UsageError("Give a file, a serial device, or --mqtt HOST:PORT with --topic.")
    if source is not None:
        path = Path(source)
        if path.exists() and stat.S_ISCHR(path.stat().st_mode):
            return {"kind": "serial", "device": source, "baud": given["baud"]}, None
        if source == "-" or source.endswith(".gz"):
            note("the daemon can follow only a plain file; put its path in the configuration")
        return {"kind": "file", "path": str(path.absolute())}, None
    try:
        host, port = listen_address(broker if re.search(r":\d+$", broker) else f"{broker}:1883")
    except OptionError:
        raise OptionError("mqtt", "write the broker as HOST:PORT") from None
    if not topic:
        raise OptionError("topic", "a broker needs one")
    keys = {"kind": "mqtt", "host": host, "port": port, "username": given["username"]}
    if given["password_file"]:
        keys["password_file"] = str(given["password_file"].absolute())
    return {key: value for key, value in keys.items() if value is not None}, topic


def _pace(capture: Capture, part: Interpretation) -> Fraction:
    """The interval between untagged readings, judged by when they arrived."""
    decoder = Decoder(part.intake.selection)
    counts = [
        (arrival, readings)
        for arrival, data in capture.pieces
        if (readings := sum(type(event) is Reading for event in decoder.feed(data)))
    ]
    span = counts[-1][0] - counts[0][0] if counts else 0
    readings = sum(each for _, each in counts[1:])
    pace = round_interval(span / readings, _ARRIVAL_JITTER / readings, 0.01) if span > 1 else None
    if pace is None:
        raise OptionError("tau0", "too few readings came to tell; give it, or a longer --duration")
    return pace


def _reading_keys(part: Interpretation, given: Given) -> Keys:
    """The channel keys that make the daemon read the lines as `part` does."""
    selection, parser = part.intake.selection, parser_class(part.intake.selection.format)
    keys = {
        key: value for key, value in vars(selection).items() if value != getattr(Selection, key)
    }
    if keys.get("time") == "seconds":
        del keys["time"]
    if parser.unit is not None:
        keys.pop("unit", None)
    keys["tau0"] = _duration(part.intake.conversion.tau0)
    usual = {"scale": "1", "timing": "auto", "correction_shift": 0}
    given = given | {
        "scale": "-1" if parser.has_the_other_sign and part.scale == "1" else part.scale
    }
    for key in ("nominal", "beat", "wrap", "gate", *usual):
        if given[key] != usual.get(key):
            keys[key] = given[key]
    if "nominal" not in keys and part.found.header.nominal:
        keys["nominal"] = part.found.header.nominal
    return keys


class _Found(NamedTuple):
    """One channel to configure."""

    keys: Keys
    limit: str | None = None
    """For a servo's offset, a limit that the noise of its readings leaves room for."""


def _limit_for(part: Interpretation, recording: Recording) -> str | None:
    """A round limit that is well above the scatter of a servo's offsets, whatever their mean."""
    if not part.intake.is_a_servos_offset or part.intake.selection.free_running:
        return None
    events = Decoder(part.intake.selection).feed(recording.head.encode())
    texts = (event.value for event in events if type(event) is Reading and event.is_locked)
    offsets = np.array([part.intake.conversion.sample(text) for text in texts], dtype=float)
    offsets, wanted = offsets[~np.isnan(offsets)], _LEAST_LIMIT
    if len(offsets):
        scatter = np.quantile(np.abs(offsets - np.median(offsets)), 0.9)
        wanted = max(wanted, _LIMIT_OVER_THE_SCATTER * float(scatter))
    rounded = (digit * 10.0**power for power in count(-9) for digit in (1, 2, 5))
    return readable(next(limit for limit in rounded if limit >= 0.999 * wanted)).replace(" ", "")


def _with_no_need_of_a_heading(part: Interpretation, recording: Recording) -> Interpretation:
    """The interpretation with its columns numbered, since a device may name them only at boot."""
    if part.intake.selection.format != "columns":
        return part
    lines, tau0 = first_lines(recording.head), part.intake.conversion.tau0
    selection = with_numbered_columns(lines, part.intake.selection, tau0)
    return part._replace(intake=replace(part.intake, selection=selection))


def _channels(recording: Recording, capture: Capture | None, given: Given) -> dict[str, _Found]:
    """Each channel to configure, by name."""

    def parts(chosen: Given) -> list[Interpretation]:
        if chosen["difference"]:
            return parts_of(recording, chosen, "difference", 2)
        return [interpreted(recording, chosen)]

    first = parts(given)[0]
    if not first.found.first_reading:
        example = quoted(recording.head.strip())
        raise DataError(f"no line is a reading, such as {example}; give --format, or --pattern")
    if capture and not (given_tau0(given) or first.found.header.tau0 or first.found.tau0):
        given = given | {"tau0": _pace(capture, first)}
    final = parts(given)
    for remark in final[0].remarks:
        note(remark)
    if capture:
        final = [_with_no_need_of_a_heading(part, recording) for part in final]
    keys, labels = _reading_keys(final[0], given), final[0].found.labels
    if given["difference"]:
        by_label = final[0].intake.selection.select != final[1].intake.selection.select
        way = "select" if by_label else "column"
        if way == "select" and keys.get("format") is None:
            keys.setdefault("column", 1)
        del keys[way]
        names = ",".join(str(getattr(part.intake.selection, way)) for part in final)
        return {"clock": _Found(keys | {"difference": names})}
    if given["select"] is not None or len(labels) < 2:
        return {"clock": _Found(keys, _limit_for(final[0], recording))}
    if len(labels) > _MOST_CHANNELS:
        raise OptionError(
            "select", f"there are {len(labels)} series, from {labels[0]} on; name one"
        )
    each = {label: interpreted(recording, given | {"select": label}) for label in labels}
    return {
        label: _Found(_reading_keys(part, given), _limit_for(part, recording))
        for label, part in each.items()
        if part.found.first_reading
    }


def _channel_text(name: str, keys: Keys, limit: str | None) -> str:
    """One channel as YAML, with windows and alerts that suit its tau0."""
    tau0 = seconds(keys["tau0"])
    short = max(Fraction(_SHORT_WINDOW), _FEWEST_SLOTS * tau0)
    long = max(Fraction(_LONG_WINDOW), 12 * short)
    if long > _MOST_SLOTS * tau0:
        long = Fraction(3600 if _MOST_SLOTS * tau0 >= 3600 else max(int(_MOST_SLOTS * tau0), 12))
        short = long / 12
    first, second = _duration(short), _duration(long)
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


def _try_it(text: str, recording: Recording) -> None:
    """Raise DataError unless the recording gives samples under the configuration in `text`."""
    specs = config_from(parse_document(text, Path("stabvard.yaml"))).channels.values()
    channels = ChannelSet()
    members = [channels.add(spec) for spec in specs]
    for member in members:
        if isinstance(member, Channel) and not member.parents:
            member.feed(recording.head.encode())
    for member in members:
        if not isinstance(member, Channel):
            continue
        member.finish()
        warnings = list(member.intake.warnings().values())
        if not member.intake.timeline.accepted:
            raise DataError("; ".join([f"channel {member.spec.name} gets no sample", *warnings]))
        for warning in warnings:
            note(f"warning: channel {member.spec.name}: {warning}")


def print_configuration(source: str | None, duration: str, **given: Any) -> None:
    (keys, topic), capture = _source(source, given), None
    if keys["kind"] != "file":
        patience = float(seconds(duration, "duration"))
        note(f"listening for up to {patience:g} s")
        config = (SerialConfig if topic is None else MqttConfig).model_validate(keys)
        capture = listen(config, topic or "", patience)
    with Recording([source or topic or ""], capture.content if capture else None) as recording:
        channels = _channels(recording, capture, given)
        origin = {"source": "input"} | ({"topic": topic} if topic else {})
        pairs = ", ".join(f"{key}: {_scalar(value)}" for key, value in keys.items())
        follows = "  # The daemon follows this file as it grows. For a live port, see kind: serial."
        text = (
            "# Check it with `stabvard check --config FILE`, and start it with `stabvard run`.\n"
            "# docs/configuration.md has every key.\n\nsources:\n"
            + (f"{follows}\n" if capture is None else "")
            + f"  input: {{{pairs}}}\n"
            + "\nchannels:\n"
            + "".join(
                _channel_text(name, origin | each.keys, each.limit)
                for name, each in channels.items()
            )
        )
        _try_it(text, recording)
    click.echo(text, nl=False)
