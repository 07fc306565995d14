"""The `simulate` command: writes a simulated clock's readings, or publishes them by MQTT."""

import asyncio
import time
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from itertools import count as counting
from math import isfinite, isnan
from typing import Any

import click

from stabvard.channel.spec import has_a_wildcard
from stabvard.errors import OptionError
from stabvard.series.arrays import Floats
from stabvard.stats.noise.power_law import alpha_of
from stabvard.stats.noise.synthesis import ClockModel, SimulatedClock, h_for_deviation
from stabvard.units import plain, seconds, slots_in

_DEFAULT_COUNT = 10_000
_PIECE = 65536
_MOST_IN_A_MESSAGE = 1000


def _pairs(given: Sequence[str], key: str) -> Iterator[tuple[str, str]]:
    for text in given:
        left, equals, right = text.partition("=")
        if not equals:
            raise OptionError(key, f"{text!r} has no `=`; see --help")
        yield left, right


def _number(text: str | float, key: str) -> float:
    """A finite number, or a duration such as `10m` in seconds."""
    try:
        value = float(text)
    except ValueError:
        value = float(seconds(text, key))
    if not isfinite(value):
        raise OptionError(key, f"{text} is not a finite number")
    return value


def _model(tau0: Fraction, given: dict[str, Any]) -> ClockModel:
    levels: dict[int, float] = {}
    for key in ("adev", "h"):
        for name, text in _pairs(given[key], key):
            alpha, (size, _, tau) = alpha_of(name, key), text.partition("@")
            level = _number(size, key)
            if key == "adev":
                level = h_for_deviation(alpha, level, float(tau0), slots_in(tau or tau0, tau0, key))
            levels[alpha] = levels.get(alpha, 0) + level
    if not (levels or given["sawtooth"] or given["cycle"]):
        raise OptionError("adev", "give a noise level, as in --adev white_fm=1e-11")
    events: dict[str, Any] = {
        f"{key}s": [(_number(at, key), _number(size, key)) for at, size in _pairs(given[key], key)]
        for key in ("phase_step", "frequency_step", "noise_step", "gap", "cycle", "warm_up")
    }
    offset, drift = (_number(given[key], key) for key in ("offset", "drift"))
    sizes: dict[str, Any] = {
        key: float(seconds(given[key], key))
        for key in ("sawtooth", "steering", "quantum")
        if given[key] is not None
    }
    for size, text in _pairs([given["ageing"]] if given["ageing"] else [], "ageing"):
        age, _, power = text.partition("@")
        events["ageing"] = tuple(_number(each, "ageing") for each in (size, age, power or 1))
    chances = {"loss": given["loss"], "tails": given["tails"]}
    return ClockModel(float(tau0), levels, offset, drift, **chances, **sizes, **events)


async def _publish(
    take: Callable[[int], Floats], tau0: float, total: int | None, given: dict[str, Any]
) -> None:
    """Publish tagged readings at the clock's pace times `--speed`; with no `total`, for ever."""
    import aiomqtt

    from stabvard.config.load import listen_address

    try:
        host, port = listen_address(given["mqtt"])
    except OptionError:
        raise OptionError("mqtt", "write the broker as HOST:PORT") from None
    if not given["topic"] or has_a_wildcard(given["topic"]):
        raise OptionError("topic", "--mqtt needs one, without wildcards")
    pace = tau0 / given["speed"]
    size = min(max(int(0.1 / max(pace, 1e-9)), 1), _MOST_IN_A_MESSAGE)
    try:
        async with aiomqtt.Client(host, port) as client:
            epoch, started = time.time(), time.monotonic()
            for first in counting(0, size) if total is None else range(0, total, size):
                values = take(size if total is None else min(size, total - first)).tolist()
                await asyncio.sleep(started + (first + len(values) - 1) * pace - time.monotonic())
                rows = enumerate(values, first)
                if lines := [f"{epoch + k * tau0:.6f} {x!r}" for k, x in rows if not isnan(x)]:
                    await client.publish(given["topic"], "\n".join(lines), qos=1)
    except aiomqtt.MqttError as error:
        raise OSError(f"broker {given['mqtt']}: {error}") from None


def simulate_clock(count: int | None, duration: str | None, output: str, **given: Any) -> None:
    tau0 = seconds(given["tau0"], "tau0")
    if duration and count:
        raise OptionError("count", "give it or --duration, not both")
    if duration:
        count = slots_in(duration, tau0, "duration") + (given["input"] == "phase")
    clock = SimulatedClock(_model(tau0, given), given["seed"])
    take = clock.phase if given["input"] == "phase" else clock.frequency
    if given["mqtt"]:
        asyncio.run(_publish(take, float(tau0), count, given))
        return
    if given["topic"]:
        raise OptionError("mqtt", "--topic needs a broker, as HOST:PORT")
    total = count or _DEFAULT_COUNT
    with click.open_file(output, "w") as file:
        file.write(f"# simulated, seed {given['seed']}\n# input: {given['input']}\n")
        file.write(f"# tau0: {plain(tau0)}\n")
        for done in range(0, total, _PIECE):
            file.write("".join(f"{x!r}\n" for x in take(min(_PIECE, total - done)).tolist()))
