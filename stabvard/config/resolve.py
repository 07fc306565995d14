"""Joins each channel to its defaults, its source, its alerts and the channels it derives from."""

from collections.abc import Mapping
from dataclasses import replace
from math import ceil
from typing import Any

from stabvard.alerts.rules.stuck import STUCK_ALERT
from stabvard.analysis.options import AnalysisOptions, sensor_options
from stabvard.analysis.screening import Screening
from stabvard.channel.spec import ChannelSpec, has_a_wildcard
from stabvard.config.added_channels import (
    PAIRING_KEYS,
    with_a_channel_for_each_operand,
    with_their_raw_readings,
)
from stabvard.config.alerts import Watchable
from stabvard.config.channels import ChannelKeys, ReadingKeys
from stabvard.config.document import Document
from stabvard.config.groups import GroupKeys, add_ensemble, group_options, join_sensors, members_of
from stabvard.config.rules import GROUP_ALERTS, HAT_ALERTS, read_rules
from stabvard.config.section import MAX_NAME_LENGTH, is_name
from stabvard.config.sources import MqttConfig, ScpiConfig, SerialConfig, SourceConfig, TcpConfig
from stabvard.diagnostics.ensemble.solver import Method
from stabvard.errors import OptionError
from stabvard.formats.events import Notice
from stabvard.formats.registry import parser_class
from stabvard.intake.convert import mixer_gain
from stabvard.intake.options import IntakeOptions, check_the_pairing, difference_intake
from stabvard.running.thinning.digest import ThinningLimits
from stabvard.series.exclusions import parsed_exclusion
from stabvard.stats.standards.limits import Interface
from stabvard.units import SECONDS_PER_DAY, hertz, plain

# Keys that a hat takes from its pairs, that need samples, and that a sensor has no use for.
_FROM_THE_PAIRS = {"taus", "fft_detrend", "noise", "remove_drift", "outliers", "outlier_sigma"}
_OF_A_TIME_ERROR = {"delay", "standard", "interface", "true_zero"}
_OF_SAMPLES = {"environment", "holdover", "holdover_limit", "project", *_OF_A_TIME_ERROR}
_OF_CLOCKS = {*_OF_SAMPLES, "estimators", "taus", "noise", "remove_drift", "nominal", "wrap"}
_FEWEST_SLOTS = 1000  # of the default window, where a day has hardly any. A round number
_POLLED = Notice(
    "dead_time",
    "a frequency that is measured anew for each query has dead time, and may be averaged inside "
    "its gate, so this is not a true Allan deviation",
)


class Resolver:
    """Turns the `channels` and `groups` of a document into a spec for each channel."""

    def __init__(
        self,
        document: Document,
        defaults: dict[str, Any],
        sources: Mapping[str, SourceConfig],
        limits: ThinningLimits,
    ) -> None:
        self._document, self._sources, self._limits = document, sources, limits
        self._defaults = {key: value for key, value in defaults.items() if value is not None}
        if ChannelKeys.read(defaults, document, ("defaults",)).correction_channel:
            raise document.error(("defaults", "correction_channel"), "give it for each channel")
        self._default_alerts: dict[str, Any] = self._defaults.get("alerts", {})
        self._done: dict[str, ChannelSpec] = {}
        self._names: set[str] = set()

    def resolve(self, channels: dict[str, Any], groups: dict[str, Any]) -> dict[str, ChannelSpec]:
        """Each channel's spec, after those of the channels that it is made from."""
        channels = with_their_raw_readings(channels, self._defaults, self._document)
        channels = with_a_channel_for_each_operand(
            channels, self._defaults, self._sources, self._document
        )
        self._names = set(channels)
        written = {
            name: ChannelKeys.read(data or {}, self._document, ("channels", name))
            for name, data in channels.items()
        }

        def turn(name: str) -> tuple[bool, ...]:
            """The order of resolving: sensors, measured channels, differences, then hats."""
            keys = written[name]
            source = self._sources.get(keys.source or "")
            input = keys.input or (source and source.channel_defaults().get("input"))
            return input != "environment", bool(keys.hat), bool(keys.difference)

        for name in sorted(written, key=turn):
            data = channels[name] or {}
            try:
                self._add(self._channel(name, data, written[name]), written[name].method)
            except OptionError as error:
                inherited = error.key not in data and error.key in self._defaults
                key = ("defaults", error.key) if inherited else ("channels", name, error.key)
                problem = f"{error.problem} (for channel {name})" if inherited else error.problem
                raise self._document.error(key, problem) from None
        for name, data in groups.items():
            keys = GroupKeys.read(data or {}, self._document, ("groups", name))
            try:
                self._add_group(name, keys)
            except OptionError as error:
                raise self._document.error(("groups", name, error.key), error.problem) from None
        return self._done

    def _add(self, channel: ChannelSpec, method: Method) -> None:
        """Add a channel's spec. A hat also gets the ensemble of its pairs."""
        join_sensors(self._done, channel)
        if not channel.hat:
            if method != "variance":
                raise OptionError("method", "only a hat has a use for it; remove it")
            self._done[channel.name] = channel
            return
        name = f"{channel.name}.pairs"
        if method == "covariance":
            members_of(self._done, channel.parents, "hat")
        while method == "variance" and name in self._names:
            name += "+"
        pairs = replace(channel, name=name, hat=(), members=channel.hat, method=method)
        add_ensemble(self._done, pairs, [channel.name])

    def _add_group(self, name: str, keys: GroupKeys) -> None:
        first, *_ = members = members_of(self._done, keys.channels, "channels")
        names = [f"{name}.{clock}" for clock in (*keys.channels, keys.reference)]
        if not all(map(is_name, names)) or keys.reference in keys.channels:
            raise OptionError("reference", "it needs a short, printable name of its own")
        options = group_options(members, keys)
        windows = {label: options.window_length(label) for label in keys.windows or first.windows}
        watchable = Watchable(options, list(windows.values()), only_kinds=GROUP_ALERTS)
        rules = read_rules(self._document, ("groups", name), keys.alerts, {}, watchable)
        series, intake = tuple(member.series for member in members), difference_intake(first.intake)
        add_ensemble(
            self._done,
            ChannelSpec(name, options, intake, windows, rules=rules, members=series),
            names,
        )

    def _channel(self, name: str, data: dict[str, Any], written: ChannelKeys) -> ChannelSpec:
        """One channel's spec. `written` is its section `data` as parsed, with no defaults."""
        if not is_name(name):
            raise OptionError("name", f"use 1 to {MAX_NAME_LENGTH} printable characters")
        if written.difference or written.hat:
            keys, intake = self._derived(data, written)
        else:
            keys, intake = self._measured(data, written)
        if "windows" not in keys.model_fields_set and 2 * keys.tau0 > SECONDS_PER_DAY:
            days = plain(_FEWEST_SLOTS * keys.tau0 / SECONDS_PER_DAY)
            keys = keys.model_copy(update={"windows": (f"{days}d",)})
        if written.shift and not written.difference:
            raise OptionError("shift", "only a difference has a use for it; remove it")
        parents = [self._done[name] for name in written.difference or ()]
        interface = keys.interface or intake.interface()
        options = self._options(keys, written, intake, interface)
        windows, is_a_sensor = (
            keys.window_lengths(options),
            intake.conversion.input == "environment",
        )
        has_a_true_zero = intake.is_a_servos_offset or intake.tells_of_lock
        if parents:
            clocks = parents[:1] if written.correction_channel else parents
            has_a_true_zero = all(parent.has_a_true_zero for parent in clocks)
        watchable = Watchable(
            options,
            list(windows.values()),
            sensors_unit=(keys.unit or "") if is_a_sensor else None,
            tells_of_lock=intake.tells_of_lock or any(each.tells_of_lock for each in parents),
            has_a_true_zero=has_a_true_zero if keys.true_zero is None else keys.true_zero,
            interface=interface,
            only_kinds=HAT_ALERTS if written.hat else None,
        )
        alerts = written.alerts
        if not (
            parents or written.hat or is_a_sensor or STUCK_ALERT in self._default_alerts | alerts
        ):
            alerts = alerts | {STUCK_ALERT: {"kind": "stuck"}}
        channel = ChannelSpec(
            name=name,
            options=options,
            intake=keys.timed(intake, max(windows.values())),
            windows=windows,
            screening=Screening(keys.outliers == "drop" and not is_a_sensor, keys.outlier_sigma),
            rules=read_rules(
                self._document, ("channels", name), alerts, self._default_alerts, watchable
            ),
            tells_of_lock=watchable.tells_of_lock,
            has_a_true_zero=watchable.has_a_true_zero,
            sensors=() if written.hat or is_a_sensor else keys.environment,
            source=keys.source,
            topic=keys.topic,
            instrument=self._sources[keys.source].instrument() if keys.source else None,
            tag_source=self._done[written.difference[0]].tag_source
            if written.difference
            else keys.source,
            max_channels=keys.max_channels,
            difference=tuple(self._done[name].series for name in keys.difference or ()),
            shift=intake.correction_shift if written.correction_channel else written.shift,
            hat=tuple(self._done[name].series for name in keys.hat or ()),
            retention=ceil((keys.retention or 0) / keys.tau0),
            thin=keys.thin,
            exclusions=tuple(
                replace(parsed_exclusion(text, None, is_dated=True), reason="it is configured so")
                for text in keys.exclude
            ),
            thinned_retention=ceil((keys.thinned_retention or 0) / keys.tau0),
        )
        # Asked even with no retention, since it refuses a window that is too long to stay exact.
        exact = [length for length in channel.lengths if not options.thins(length, keys.thin)]
        if 0 < channel.retention < max(exact, default=0):
            raise OptionError("retention", "it is shorter than a window; lengthen or remove it")
        if channel.hat:
            self._check_the_pairs(channel)
        return channel

    def _options(
        self, keys: ChannelKeys, written: ChannelKeys, intake: IntakeOptions, interface: Interface
    ) -> AnalysisOptions:
        """A channel's analysis options. `keys` has the defaults in it, and `written` does not."""
        if intake.conversion.input == "environment":
            for key in sorted(_OF_CLOCKS & written.model_fields_set):
                raise OptionError(key, "a sensor has no use for it; remove it")
            return replace(sensor_options(keys.tau0), limits=self._limits)
        if intake.kind != "phase":  # the defaults for a time error are not meant for it
            keys = keys.model_copy(update={"delay": written.delay, "standard": written.standard})
        options = replace(keys.options(intake.kind, interface), limits=self._limits)
        if written.hat:
            taus = self._done[written.hat[0]].options.taus
            return replace(options.without_forecasts(), taus=taus)
        if written.difference:
            first, second = (self._done[name].options for name in written.difference)
            delay = first.delay - second.delay + (options.delay if written.delay else 0.0)
            delay = first.delay if written.correction_channel else delay
            return replace(options, nominal=options.nominal or first.nominal, delay=delay)
        return options

    def _measured(
        self, data: dict[str, Any], written: ChannelKeys
    ) -> tuple[ChannelKeys, IntakeOptions]:
        """The keys, with their defaults, and the intake of a channel that reads a source."""
        name = written.source or self._defaults.get("source")
        if name is None or name not in self._sources:
            known = ", ".join(self._sources) or "none is defined"
            problem = "it is missing" if name is None else f"{name!r} is unknown"
            raise OptionError("source", f"{problem}; name one under sources ({known})")
        source = self._sources[name]
        given = source.channel_defaults()
        keys = ChannelKeys.read(self._defaults | given | data, self._document, ())
        if "tau0" not in keys.model_fields_set:
            usual = parser_class(keys.format or "columns").default_tau0 or keys.tau0
            keys = keys.model_copy(
                update={"tau0": 1 / hertz(keys.beat, "beat") if keys.beat else usual}
            )
        if keys.tau0 != given.get("tau0", keys.tau0):
            raise OptionError("tau0", f"source {name} gives a reading each {given['tau0']} s")
        if isinstance(source, MqttConfig):
            _check_topic(keys.topic)
        elif written.topic is not None:
            raise OptionError("topic", f"source {name} is not MQTT; remove it")
        else:
            keys = keys.model_copy(update={"topic": None})
        intake = keys.intake()
        if isinstance(source, ScpiConfig):
            intake = _polled(source, keys, intake)
        is_direct = isinstance(source, SerialConfig | TcpConfig)
        if is_direct and parser_class(intake.selection.format).tells_of_the_next_pulse(
            intake.selection
        ):
            intake = replace(intake, announces=True)
        return keys, intake

    def _derived(
        self, data: dict[str, Any], written: ChannelKeys
    ) -> tuple[ChannelKeys, IntakeOptions]:
        """The keys, with their defaults, and the intake of a difference or a hat."""
        how = "hat" if written.hat else "difference"
        unused = {*ReadingKeys.model_fields, "difference" if written.hat else "hat"}
        if written.hat:
            unused |= _FROM_THE_PAIRS | {
                "horizon",
                "retention",
                "thinned_retention",
                "exclude",
                *_OF_SAMPLES,
            }
        if written.difference and written.beat:
            unused -= {"beat", "nominal"}
        if written.correction_channel:
            unused -= PAIRING_KEYS
        for key in sorted(unused & written.model_fields_set):
            raise OptionError(key, f"a {how} has no use for it; remove it")
        names = written.hat or written.difference or ()
        how = "correction_channel" if written.correction_channel else how
        for name in names:
            parent = self._done.get(name)
            if (
                parent is None
                or not parent.has_samples
                or parent.is_template
                or names.count(name) > 1
            ):
                raise OptionError(how, f"{name!r} must be another channel with samples, named once")
        first, *others = (self._done[name] for name in names)
        if any(other.options.tau0 != first.options.tau0 for other in others):
            raise OptionError(how, "its channels must have the same tau0")
        if written.difference and others[0].options.kind != first.options.kind:
            raise OptionError(how, "its channels must both be phase, or both frequency")
        if "tau0" in written.model_fields_set and written.tau0 != first.options.tau0:
            raise OptionError("tau0", f"a {how} has the tau0 of its channels; remove it")
        merged = {key: value for key, value in self._defaults.items() if key not in unused}
        if written.hat:
            merged["estimators"] = [
                estimator.name for estimator in first.options.estimators if estimator.incremental
            ]
        merged |= data | {"tau0": first.options.tau0}
        keys = ChannelKeys.read(merged, self._document, ())
        if written.correction_channel:
            check_the_pairing(keys.correction_sign, keys.correction_shift)
            return keys, replace(
                difference_intake(first.intake),
                has_a_correction_channel=True,
                correction_sign=keys.correction_sign,
                correction_shift=keys.correction_shift,
            )
        if written.beat is None or first.intake.conversion.beat:
            return keys, difference_intake(first.intake)
        if first.intake.conversion.input != "timestamp":
            raise OptionError("beat", "the two channels must have timestamps; remove it")
        gain = mixer_gain(written.beat, keys.nominal)
        return keys, difference_intake(first.intake, hertz(written.beat, "beat"), gain)

    def _check_the_pairs(self, hat: ChannelSpec) -> None:
        """Refuse a hat whose pairs differ in their taus, or lack one of its estimators."""
        taus = self._done[hat.parents[0]].options.taus
        for name in hat.parents:
            pair = self._done[name]
            if pair.options.taus != taus:
                raise OptionError("hat", "its channels must have the same taus")
            for estimator in hat.options.estimators:
                if not estimator.incremental or estimator not in pair.options.estimators:
                    problem = (
                        f"a hat takes time-domain estimators that {name} has, not {estimator.name}"
                    )
                    raise OptionError("estimators", problem)


def _polled(source: ScpiConfig, keys: ChannelKeys, intake: IntakeOptions) -> IntakeOptions:
    """The intake of a channel that an instrument is asked for, checked against its source."""
    selection = intake.selection
    if selection.format == "ticc":
        raise OptionError("format", "a TICC must never be written to; use kind: serial")
    if source.queries:
        columns = {"column": selection.column or "", "status": selection.status}
        for key, column in (columns | {"correction": selection.correction}).items():
            if column is not None and str(column).partition(".")[0] not in source.queries:
                raise OptionError(key, f"name one of the queries: {', '.join(source.queries)}")
    is_a_frequency = intake.conversion.input in ("frequency", "period")
    if is_a_frequency and not source.preset and keys.gate is None:
        return replace(intake, notices=(_POLLED,))
    return intake


def _check_topic(topic: str | None) -> None:
    """Refuse an MQTT topic that is missing, or has a wildcard in the wrong place."""
    if topic is None:
        raise OptionError("topic", "it is missing; an MQTT channel needs one, as in clocks/cs1")
    if topic.startswith(("$share/", "$queue/")):
        raise OptionError(
            "topic", "a shared subscription gets only some readings; give the topic itself"
        )
    *inner, last = topic.split("/")
    stray = any(has_a_wildcard(level) and len(level) > 1 for level in (*inner, last))
    if stray or "#" in inner or not is_name(topic):
        raise OptionError("topic", "a wildcard is a whole level: + anywhere, or # at the end")
