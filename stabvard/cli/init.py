"""The `init` command: looks at a file, a serial port or a topic, and prints a configuration."""

import re
import stat
import urllib.parse
from dataclasses import replace
from fractions import Fraction
from itertools import count
from pathlib import Path
from typing import Any

import click
import numpy as np

from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.sampled import Channel
from stabvard.cli.configuration_text import (
    RECEIVER,
    ChannelToConfigure,
    Keys,
    configuration_text,
    duration_text,
)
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
from stabvard.daemon import clock
from stabvard.errors import DataError, OptionError
from stabvard.formats.decoder import Decoder
from stabvard.formats.events import Reading, quoted
from stabvard.formats.generic.table_layout import with_numbered_columns
from stabvard.formats.parser import Selection
from stabvard.formats.registry import parser_class
from stabvard.formats.sniff import first_lines
from stabvard.formats.text.encoding import as_bytes
from stabvard.formats.text.tag_intervals import round_interval
from stabvard.intake.correction_check import FIRST_CHECK
from stabvard.units import readable, seconds

_MOST_CHANNELS = 16  # of interleaved series; with more, the user must choose. A round number
_ARRIVAL_JITTER = 0.05  # seconds
_LEAST_LIMIT = 100e-9  # seconds: a primary reference's own (ITU-T G.8272)
_LIMIT_OVER_THE_SCATTER = 20  # times its 90 % quantile, for offsets have heavy tails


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


def _pace(capture: Capture, series: Interpretation) -> Fraction:
    """The interval between untagged readings, judged by when they arrived."""
    decoder = Decoder(series.intake.selection)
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


def _reading_keys(series: Interpretation, given: Given) -> Keys:
    """The channel keys that make the daemon read the lines as `series` does."""
    selection, parser = series.intake.selection, parser_class(series.intake.selection.format)
    keys = {
        key: value for key, value in vars(selection).items() if value != getattr(Selection, key)
    }
    if keys.get("time") == "seconds":
        del keys["time"]
    if parser.unit is not None:
        keys.pop("unit", None)
    keys["tau0"] = duration_text(series.intake.conversion.tau0)
    usual = {"scale": "1", "timing": "auto", "correction_shift": 0, "correction_sign": 1}
    given = given | {
        "scale": "-1" if parser.has_the_other_sign and series.scale == "1" else series.scale
    }
    for key in ("nominal", "beat", "wrap", "gate", *usual):
        if given[key] != usual.get(key):
            keys[key] = given[key]
    if "nominal" not in keys and series.found.header.nominal:
        keys["nominal"] = series.found.header.nominal
    return keys


def _limit_for(series: Interpretation, recording: Recording) -> str | None:
    """A round limit that is well above the scatter of a servo's offsets, whatever their mean."""
    if not series.intake.is_a_servos_offset or series.intake.selection.free_running:
        return None
    events = Decoder(series.intake.selection).feed(as_bytes(recording.head))
    texts = (event.value for event in events if type(event) is Reading and event.is_locked)
    offsets = np.array([series.intake.conversion.sample(text) for text in texts], dtype=float)
    offsets, wanted = offsets[~np.isnan(offsets)], _LEAST_LIMIT
    if len(offsets):
        scatter = np.quantile(np.abs(offsets - np.median(offsets)), 0.9)
        wanted = max(wanted, _LIMIT_OVER_THE_SCATTER * float(scatter))
    rounded = (digit * 10.0**power for power in count(-9) for digit in (1, 2, 5))
    return readable(next(limit for limit in rounded if limit >= 0.999 * wanted)).replace(" ", "")


def _with_no_need_of_a_heading(series: Interpretation, recording: Recording) -> Interpretation:
    """The interpretation with its columns numbered, since a device may name them only at boot."""
    if series.intake.selection.format != "columns":
        return series
    lines, tau0 = first_lines(recording.head), series.intake.conversion.tau0
    selection = with_numbered_columns(lines, series.intake.selection, tau0)
    return series._replace(intake=replace(series.intake, selection=selection))


def _channels_to_configure(
    recording: Recording, capture: Capture | None, given: Given
) -> dict[str, ChannelToConfigure]:
    """Each channel to configure, by name."""

    def series_for(options: Given) -> list[Interpretation]:
        if options["difference"]:
            return parts_of(recording, options, "difference", 2)
        return [interpreted(recording, options)]

    first = series_for(given)[0]
    if not first.found.first_reading:
        example = quoted(recording.head.strip())
        raise DataError(f"no line is a reading, such as {example}; give --format, or --pattern")
    if capture and not (given_tau0(given) or first.found.header.tau0 or first.found.tau0):
        given = given | {"tau0": _pace(capture, first)}
    all_series = series_for(given)
    for remark in all_series[0].remarks:
        note(remark)
    if capture:
        all_series = [_with_no_need_of_a_heading(series, recording) for series in all_series]
    keys, labels = _reading_keys(all_series[0], given), all_series[0].found.labels
    if given["difference"]:
        by_label = all_series[0].intake.selection.select != all_series[1].intake.selection.select
        choosing_key = "select" if by_label else "column"
        if choosing_key == "select" and keys.get("format") is None:
            keys.setdefault("column", 1)
        del keys[choosing_key]
        names = ",".join(
            str(getattr(series.intake.selection, choosing_key)) for series in all_series
        )
        return {"clock": ChannelToConfigure(keys | {"difference": names})}
    if given["select"] is not None or len(labels) < 2:
        return {"clock": ChannelToConfigure(keys, _limit_for(all_series[0], recording))}
    if len(labels) > _MOST_CHANNELS:
        raise OptionError(
            "select", f"there are {len(labels)} series, from {labels[0]} on; name one"
        )
    each = {label: interpreted(recording, given | {"select": label}) for label in labels}
    return {
        label: ChannelToConfigure(_reading_keys(series, given), _limit_for(series, recording))
        for label, series in each.items()
        if series.found.first_reading
    }


def _channels_after_hearing(text: str, captures: dict[str, Capture]) -> list[Channel]:
    """The channels of the configuration in `text`, after what each source sent, as it came."""
    specs = config_from(parse_document(text, Path("stabvard.yaml"))).channels.values()
    channel_set = ChannelSet()
    channels = [each for each in map(channel_set.add, specs) if isinstance(each, Channel)]
    pieces = [(*piece, name) for name, capture in captures.items() for piece in capture.pieces]
    for channel in channels:
        channel.set_host_clock(clock.moment())
    for arrival, data, name in sorted(pieces, key=lambda piece: piece[0]):
        for channel in channels:
            if channel.spec.source == name:
                channel.feed(data, arrival if RECEIVER in captures else None)
    for channel in channels:
        channel.finish()
    return channels


def _check_the_channels(channels: list[Channel]) -> None:
    """Raise DataError unless each has samples, and tell of their warnings."""
    for channel in channels:
        warnings = list(channel.intake.warnings().values())
        if not channel.intake.timeline.accepted:
            warnings = warnings or [*filter(None, [channel.intake.decoder.parser.silence_hint()])]
            raise DataError("; ".join([f"channel {channel.spec.name} gets no sample", *warnings]))
        for warning in warnings:
            note(f"warning: channel {channel.spec.name}: {warning}")


def _pair_the_corrections(
    to_configure: dict[str, ChannelToConfigure], channels: list[Channel]
) -> None:
    """Give each corrected channel the sign and the shift that its readings show."""
    checks = {channel.spec.name: channel.intake.correction_check for channel in channels}
    for name, (keys, _) in to_configure.items():
        if not keys.keys() & {"correction", "correction_channel"}:
            continue
        if (best := checks[name].best) and best.sign:
            keys |= {"correction_sign": best.sign, "correction_shift": best.shift}
        elif "correction_channel" in keys and (best or len(to_configure) > 1):
            del keys["correction_channel"]
            note(f"{name} does not show the receiver's sawtooth, and is left uncorrected")
        elif best is None:
            note(f"warning: the readings of {name} do not show the correction's sign and shift")


def _captures_of(sources: dict[str, Keys], topic: str | None, given: Given) -> dict[str, Capture]:
    """What each source sends in a short while. A correction needs more readings to be judged."""
    is_corrected = RECEIVER in sources or given["correction"]
    patience = float(seconds(given["duration"] or ("2m" if is_corrected else "30s"), "duration"))
    note(f"listening for up to {patience:g} s")
    captures = {"input": Capture(3 * FIRST_CHECK) if is_corrected else Capture()}
    receiver = None
    if RECEIVER in sources:
        captures[RECEIVER] = Capture()
        receiver = SerialConfig.model_validate(sources[RECEIVER]), captures[RECEIVER]
    config = (SerialConfig if topic is None else MqttConfig).model_validate(sources["input"])
    listen(config, topic or "", patience, captures["input"], receiver)
    return captures


def print_configuration(source: str | None, **given: Any) -> None:
    keys, topic = _source(source, given)
    sources, source_keys = (
        {"input": keys},
        {"source": "input"} | ({"topic": topic} if topic else {}),
    )
    if given["receiver"]:
        if keys["kind"] == "file":
            raise OptionError(
                "receiver", "the counter must be heard at the same time, and not a file"
            )
        port = {"device": given["receiver"], "baud": given["receiver_baud"]}
        sources[RECEIVER] = {"kind": "serial", **port}
    captures = {} if keys["kind"] == "file" else _captures_of(sources, topic, given)
    capture = captures.get("input")
    with Recording([source or topic or ""], capture.content if capture else None) as recording:
        corrected = {"correction_channel": "qerr"} if given["receiver"] else {}
        to_configure = {
            name: each._replace(keys=source_keys | each.keys | corrected)
            for name, each in _channels_to_configure(recording, capture, given).items()
        }
        if not given["receiver"]:
            captures = {"input": Capture(pieces=[(0.0, as_bytes(recording.head))])}
    if given["receiver"] or given["correction"]:
        _pair_the_corrections(
            to_configure,
            _channels_after_hearing(configuration_text(sources, to_configure), captures),
        )
    text = configuration_text(sources, to_configure)
    _check_the_channels(_channels_after_hearing(text, captures))
    click.echo(text, nl=False)
