"""Plays a recording into the channels that `analyze` is asked about."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from stabvard.analysis.options import make_options, sensor_options
from stabvard.analysis.screening import DEFAULT_OUTLIER_SIGMA, Screening
from stabvard.channel.channel_set import ChannelSet
from stabvard.channel.sampled import Channel
from stabvard.channel.spec import ChannelSpec
from stabvard.channel.state import History
from stabvard.cli.reading.interpretation import (
    Given,
    Interpretation,
    interpreted,
    parts_of,
    sensor_in,
    series_in,
)
from stabvard.cli.reading.player import Player, finish_a_difference, in_step, note
from stabvard.cli.reading.recording import Recording
from stabvard.cli.reading.stretches import is_asked_for
from stabvard.config.groups import MOST_MEMBERS
from stabvard.errors import DataError, OptionError
from stabvard.formats.events import some_of
from stabvard.formats.sniff import Sniffed
from stabvard.intake.options import difference_intake
from stabvard.running.thinning.digest import MOST_EXACT_SLOTS

ANALYSIS_KEYS = (
    *("estimators", "taus", "fft_detrend", "confidence", "noise", "remove_drift"),
    *("holdover", "holdover_limit", "project", "delay", "standard"),
)
MAX_READINGS = 40_000_000
"""Of each series, which is held in memory whole. It is fifteen months at 1 Hz."""
_PARTS = {"difference": 2, "hat": 3, "group": None}  # the series that each needs; None is any
_CLOSE_ENOUGH = 0.005  # of the beat, which makes the deviations right to a per cent


def _spec(name: str, part: Interpretation, given: Given) -> ChannelSpec:
    """A channel whose one window is the whole file."""
    intake, header = part.intake, part.found.header
    options = make_options(
        tau0=intake.conversion.tau0,
        input=intake.kind,
        nominal=given["nominal"] or header.nominal,
        interface=given["interface"] or intake.interface(part.found.labels),
        **{key: given[key] for key in ANALYSIS_KEYS},
    )
    screening = Screening(
        drop=given["outliers"] == "drop"
        or (given["outliers"] is None and header.drop_outliers is not None),
        sigma=given["outlier_sigma"] or header.drop_outliers or DEFAULT_OUTLIER_SIGMA,
    )
    return ChannelSpec(name, options, intake, windows={}, screening=screening, thin=given["thin"])


def _names(recording: Recording, given: Given, key: str) -> list[str]:
    """The series that an option names. For a group, `all` and patterns such as E* are several."""
    names = [name.strip() for name in given[key].split(",")]
    if key != "group":
        return names
    if names == ["all"] or set(given[key]) & set("*?["):
        patterns, known = ["*"] if names == ["all"] else names, series_in(recording, given)
        names = [name for name in known if any(fnmatchcase(name, pattern) for pattern in patterns)]
    if len(names) < 2:
        listed = some_of(series_in(recording, given))
        raise OptionError(key, f"it needs two columns or labels; there are {listed}")
    if len(names) > MOST_MEMBERS:
        raise OptionError(key, f"that is {len(names):,} series, and the most is {MOST_MEMBERS}")
    if "reference" in names:
        raise OptionError(key, "`reference` is the common clock's name; give that column's number")
    return names


def _sensors(recording: Recording, given: Given) -> list[tuple[ChannelSpec, Sniffed]]:
    """A spec for each sensor that --environment names, and how the file is read for it."""
    sensors = []
    for name in filter(None, (part.strip() for part in (given["environment"] or "").split(","))):
        sniffed, intake, *_ = sensor_in(recording, given, name)
        sensors.append(
            (ChannelSpec(name, sensor_options(intake.conversion.tau0), intake, {}), sniffed)
        )
    return sensors


def _beside(
    sensors: list[tuple[ChannelSpec, Sniffed]], recording: Recording, given: Given
) -> Interpretation:
    """How the clock's series is read. It needs no naming if all the other series are sensors."""
    if sensors and not any(given[way] for way in ("column", "select", "field")):
        taken = {spec.name.casefold() for spec, _ in sensors}
        known = enumerate(series_in(recording, given), 1)
        rest = [name for place, name in known if not taken & {name.casefold(), str(place)}]
        if len(rest) == 1:
            return parts_of(recording, given | {"environment": rest[0]}, "environment", 1)[0]
    return interpreted(recording, given)


def _check_the_size(recording: Recording, player: Player) -> None:
    if player.readings > MAX_READINGS:
        raise DataError(
            f"{recording.name}: it has over {MAX_READINGS:,} readings, which is the most that are "
            "analysed at once; split it, or import it into a channel with a thinned window"
        )


def played(files: Sequence[str], given: Given, *, may_refine: bool = True) -> list[Channel]:
    """Read the files into the channel that was asked for, or into those of a hat or a group."""
    key = next((option for option in _PARTS if given[option]), None)
    keeps = is_asked_for(given) or bool(given["report"]) or key in ("hat", "group")
    with Recording(files) as recording:
        sensors = _sensors(recording, given)
        if key is None:
            parts, names = [_beside(sensors, recording, given)], [""]
        else:
            names = _names(recording, given, key)
            parts = parts_of(
                recording, given | {key: ",".join(names)}, key, _PARTS[key] or len(names)
            )
        specs = [_spec(name, part, given) for name, part in zip(names, parts, strict=True)]
        players = [
            Player(recording, spec, part.found, keeps=keeps or key == "difference")
            for spec, part in zip(specs, parts, strict=True)
        ]
        channels = ChannelSet(player.channel for player in players)
        sensor_players = [Player(recording, *sensor, keeps=keeps) for sensor in sensors]
        wanted = [player.channel for player in players]
        if key == "difference":
            spec = replace(
                specs[0],
                name=" - ".join(names),
                intake=difference_intake(specs[0].intake),
                difference=tuple(spec.series for spec in specs),
            )
            difference = channels.add(spec, History() if keeps else None)
            assert isinstance(difference, Channel)
            wanted = [difference]
        for _ in in_step({recording: players + sensor_players}, by_line=key == "difference"):
            _check_the_size(recording, players[0])
    beat = wanted[0].intake.beat
    is_far_off = beat is not None and abs((beat.ratio or 1) - 1) > _CLOSE_ENOUGH
    if beat and is_far_off and may_refine and recording.can_be_read_again:
        true_beat = f"{float(specs[0].intake.conversion.beat or 0) * (beat.ratio or 1):.5g}"
        note(f"the wraps show a beat of {true_beat} Hz, which is used")
        return played(files, given | {"beat": true_beat}, may_refine=False)
    for remark in dict.fromkeys(remark for part in parts for remark in part.remarks):
        note(remark)
    for name, player, part in zip(names, players, parts, strict=True):
        player.finish(f"{name}: " if name else "")
        part.check_the_input()
    for player in sensor_players:
        player.finish(f"{player.channel.spec.name}: ")
        wanted[0].sensors.append(player.channel)
    if key == "difference":
        finish_a_difference(wanted[0])
    for idle in _idle_options(given, players[0].channel):
        note(f"warning: {idle}")
    return wanted


def _idle_options(given: Given, channel: Channel) -> Iterator[str]:
    """A warning for each option that was given and had no effect."""
    options, used = channel.spec.options, channel.intake.decoder.parser.used
    estimators, input = options.estimators, channel.intake.options.conversion.input
    has_an_fft = any(estimator.method == "fft" for estimator in estimators)
    shows_l_of_f = has_an_fft and given["output"] == "json"
    needs_nominal = (
        given["beat"] or given["wrap"] == "cycle" or channel.intake.options.conversion.unit != 1
    )
    has_no_json = "field" not in used
    expects_tags = given["time"] not in ("auto", "none", "index")
    idle = {
        "interface": (not given["standard"], "no standard is given"),
        "thin": (channel.intake.timeline.head <= MOST_EXACT_SLOTS, "the record is short enough"),
        "gate": (options.kind == "phase", "the readings are no frequencies"),
        "field": (has_no_json, "no line is JSON"),
        "time_field": (has_no_json, "no line is JSON"),
        "nominal": (
            input == "phase" and not (shows_l_of_f or needs_nominal),
            "for phase it only gives L(f), in the JSON of an FFT estimator",
        ),
        "noise": (
            all(estimator.quantity == "time_error" for estimator in estimators),
            "no estimator has bounds",
        ),
        "fft_detrend": (
            given["fft_detrend"] != "linear" and not has_an_fft,
            "no estimator is by FFT",
        ),
        "time": (
            expects_tags and channel.intake.newest_tag() is None,
            "the rows have no time tags",
        ),
    }
    for key, (is_idle, why) in idle.items():
        if is_idle and given[key]:
            yield f"--{key.replace('_', '-')} has no effect: {why}"
