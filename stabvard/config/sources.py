"""The keys of each kind of source in the `sources` section."""

import re
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, SecretStr, field_validator, model_validator

from stabvard.channel.spec import has_a_wildcard
from stabvard.config.section import (
    Port,
    Positive,
    Seconds,
    SecondsOrZero,
    Section,
    Text,
    located_file,
)
from stabvard.errors import OptionError
from stabvard.formats.parser import DateOrder, TimeColumn
from stabvard.stats.noise.power_law import alpha_of


class FormatKeys(Section):
    """How lines are written. A source sets these for all its channels."""

    format: Text | None = None
    pattern: Text | None = None
    time: TimeColumn | None = None
    decimal: Literal["point", "comma"] | None = None
    field: Text | None = None
    time_field: Text | None = None
    time_column: Text | None = None
    timezone: Text | None = None
    date_order: DateOrder | None = None


class SourceConfig(FormatKeys):
    kind: str

    def channel_defaults(self) -> dict[str, Any]:
        """The channel keys that this source sets for all its channels."""
        return self.model_dump(include=set(FormatKeys.model_fields), exclude_none=True)

    def files(self) -> dict[str, str]:
        """The keys that name a file, which is found from the configuration's folder."""
        return {}

    def instrument(self) -> str | None:
        """Where the readings are made, as far as the source alone tells."""
        keys = self.model_dump(include={"device", "path", "host", "port"}, exclude_none=True)
        return keys.get("device") or ":".join(map(str, keys.values())) or None


class MqttConfig(SourceConfig):
    host: Text = "127.0.0.1"
    port: Port | None = None
    username: Text | None = None
    password: SecretStr | None = None
    password_file: Text | None = None
    tls: bool = False
    ca_file: Text | None = None
    cert_file: Text | None = None
    key_file: Text | None = None
    client_id: Text | None = None
    clean_session: bool = False
    alert_topic: Text | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.password and self.password_file:
            raise OptionError("password", "give it or password_file, not both")
        if (self.password or self.password_file) and not self.username:
            raise OptionError("username", "a password needs one; add it")
        if self.key_file and not self.cert_file:
            raise OptionError("cert_file", "a key needs its certificate; add it")
        if (self.ca_file or self.cert_file) and not self.tls:
            raise OptionError("tls", "certificates are only used with it; add tls: true")
        if has_a_wildcard(self.alert_topic):
            raise OptionError("alert_topic", "one cannot publish to a wildcard; remove + and #")
        return self

    def files(self) -> dict[str, str]:
        keys = {"password_file", "ca_file", "cert_file", "key_file"}
        return self.model_dump(include=keys, exclude_none=True)

    def instrument(self) -> None:
        """None, since a broker only passes readings on and says nothing of where they are made."""


class SerialKeys(Section):
    baud: Annotated[int, Field(ge=50, le=12_000_000)] = 115200
    data_bits: Annotated[int, Field(ge=5, le=8)] = 8
    parity: Literal["none", "even", "odd"] = "none"
    stop_bits: Annotated[int, Field(ge=1, le=2)] = 1
    flow: Literal["none", "xonxoff", "rtscts"] = "none"


class SerialConfig(SourceConfig, SerialKeys):
    device: Text


class TcpConfig(SourceConfig):
    host: Text
    port: Port


class GpsdConfig(SourceConfig):
    host: Text = "127.0.0.1"
    port: Port = 2947
    device: Text | None = None

    def channel_defaults(self) -> dict[str, Any]:
        return {"format": "gpsd"} | super().channel_defaults()

    def instrument(self) -> str:
        return f"{self.host}:{self.port}{self.device or ''}"


class ScpiConfig(SourceConfig, SerialKeys):
    host: Text | None = None
    port: Port = 5025
    device: Text | None = None
    preset: Literal["keysight_53230a"] | None = None
    gate: Seconds = Fraction(1)
    mode: Literal["CONT", "RCON"] = "CONT"
    run_length: Annotated[int, Field(ge=2, le=1_000_000)] = 1_000_000
    setup: tuple[Text, ...] = ()
    query: tuple[Text, ...] = ()
    queries: dict[Text, tuple[Text, ...]] = Field(default_factory=dict)
    prompt: Text | None = None
    echo: bool = False
    interval: SecondsOrZero = Fraction(0)
    timeout: Seconds = Fraction(10)
    timestamps: bool = False

    @field_validator("setup", "query", mode="before")
    @classmethod
    def _listed(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given

    @field_validator("queries", mode="before")
    @classmethod
    def _each_listed(cls, given: object) -> object:
        if not isinstance(given, dict):
            return given
        return {name: [each] if isinstance(each, str) else each for name, each in given.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.host is None) == (self.device is None):
            raise OptionError("host", "give either host or device")
        if bool(self.query) + bool(self.queries) + bool(self.preset) != 1:
            raise OptionError("query", "give a query, such as READ?, or a preset, or else queries")
        unused = {"interval", "timestamps"} if self.preset else {"gate", "mode", "run_length"}
        for key in unused & self.model_fields_set:
            raise OptionError(key, f"it has no use {'with' if self.preset else 'without'} a preset")
        if self.queries and self.timestamps:
            raise OptionError("timestamps", "it has no use with queries")
        for name, commands in self.queries.items():
            if not (commands and re.fullmatch(r"[a-z][a-z0-9_-]*", name)):
                raise OptionError("queries", f"{name!r} needs a command, and a name such as efc")
        if self.prompt is not None and not self.prompt.strip():
            raise OptionError("prompt", "write it as the console does, as 'scpi >'")
        return self

    def channel_defaults(self) -> dict[str, Any]:
        defaults = super().channel_defaults()
        if self.queries:
            defaults |= {"format": "columns", "time": "none"}
            defaults |= {"tau0": self.interval} if self.interval else {}
        if self.preset:
            averaging = "lambda" if self.mode == "CONT" else "none"
            defaults |= {"input": "frequency", "tau0": self.gate, "averaging": averaging}
        return defaults


class FileConfig(SourceConfig):
    path: Text
    start: Literal["beginning", "end"] = "beginning"


class SimulatedConfig(SourceConfig):
    tau0: Seconds = Fraction(1)
    adev: dict[str, Positive] = Field(default_factory=lambda: {"white_fm": 1e-11})
    offset: float = 0.0
    drift_per_day: float = 0.0
    seed: Annotated[int, Field(ge=0)] = 0
    epoch: Positive | None = None
    noise_steps: tuple[tuple[float, Positive], ...] = ()
    cycles: tuple[tuple[Seconds, float], ...] = ()
    warm_ups: tuple[tuple[Seconds, float], ...] = ()
    ageing: tuple[float, Seconds] | None = None
    sawtooth: Seconds | None = None
    steering: Seconds | None = None
    tails: Annotated[float, Field(gt=2)] | None = None
    quantum: Seconds | None = None
    reference: "SimulatedConfig | None" = None
    room: "SimulatedConfig | None" = None
    sensitivity: float = 0.0
    lag: Seconds | None = None
    output: Literal["phase", "frequency", "environment"] = "phase"

    @field_validator("adev")
    @classmethod
    def _noise_types(cls, given: dict[str, float]) -> dict[str, float]:
        for name in given:
            alpha_of(name)
        return given

    def channel_defaults(self) -> dict[str, Any]:
        return {"input": self.output, "tau0": self.tau0}


SOURCE_KINDS = {
    "mqtt": MqttConfig,
    "serial": SerialConfig,
    "tcp": TcpConfig,
    "gpsd": GpsdConfig,
    "scpi": ScpiConfig,
    "file": FileConfig,
    "simulated": SimulatedConfig,
}


def located(source: SourceConfig, folder: Path) -> SourceConfig:
    """The source with absolute paths."""
    paths = {key: located_file(name, folder) for key, name in source.files().items()}
    if isinstance(source, FileConfig):
        paths["path"] = folder / source.path
    return source.model_copy(update={key: str(path) for key, path in paths.items()})
