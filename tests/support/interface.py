"""Every name that a program, a configuration or a dashboard may rest on, one to a line.

`python -m tests.support.interface` prints them, for a release to keep in `tests/released/`.
"""

import dataclasses
import inspect
import re
import typing
from pathlib import Path

import click

import stabvard
from stabvard import stats
from stabvard.cli.commands import cli
from stabvard.config.alerts import ALERT_KINDS
from stabvard.config.channels import ChannelKeys
from stabvard.config.groups import GroupKeys
from stabvard.config.load import TopKeys
from stabvard.config.sources import SOURCE_KINDS
from stabvard.formats.registry import FORMATS
from stabvard.serve.app import Server
from stabvard.serve.catalogue import FAMILIES
from stabvard.stats.estimators.definitions import ESTIMATORS


def _commands():
    for name, command in cli.commands.items():
        for parameter in command.params:
            spellings = parameter.opts if isinstance(parameter, click.Option) else ["FILE"]
            yield from (f"command {name} {spelling}" for spelling in spellings)
            for choice in getattr(parameter.type, "choices", ()):
                yield f"command {name} {parameter.opts[0]} {choice}"


def _literals(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return typing.get_args(annotation)
    return [literal for part in typing.get_args(annotation) for literal in _literals(part)]


def _keys():
    sections = {"top": TopKeys, "channel": ChannelKeys, "group": GroupKeys}
    sections |= {f"source {kind}": model for kind, model in SOURCE_KINDS.items()}
    sections |= {f"alert {kind}": model for kind, model in ALERT_KINDS.items()}
    for where, section in sections.items():
        for key, field in section.model_fields.items():
            yield f"key {where} {key}"
            yield from (f"key {where} {key} {value}" for value in _literals(field.annotation))
    yield from (f"format {name}" for name in FORMATS)
    yield from (f"estimator {name}" for name in ESTIMATORS)


def _served():
    yield from (f"metric stabvard_{name}" for name in FAMILIES)
    paths = (
        resource.canonical for resource in Server(None, None, None)._runner.app.router.resources()
    )
    yield from (f"route {path}" for path in paths if not path.startswith("/page/"))
    source = "".join(path.read_text() for path in Path(stabvard.__file__).parent.rglob("*.py"))
    yield from (f"reason {name}" for name in re.findall(r'Rejected\(\s*"(\w+)"', source))


def _parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        position = "" if parameter.kind is parameter.KEYWORD_ONLY else f" at {place}"
        yield f"python {name} takes {parameter.name}{position}"
        if parameter.default is not parameter.empty and not dataclasses.is_dataclass(function):
            yield f"python {name} defaults {parameter.name} to {parameter.default!r}"


def _python():
    for module in (stabvard, stats):
        for short in module.__all__:
            name, thing = f"{module.__name__}.{short}", getattr(module, short)
            yield f"python {name}"
            if inspect.isclass(thing) and issubclass(thing, Exception):
                yield from (f"python {name} is {base.__name__}" for base in thing.__mro__[1:-2])
                continue
            yield from _parameters(name, thing)
            for method, function in inspect.getmembers(thing, inspect.isfunction):
                if not method.startswith("_"):
                    yield from _parameters(f"{name}.{method}", function)
    report = stabvard.analyze(range(100), input="frequency", fft_detrend="none").to_dict()
    yield from (f"report {key}" for key in report)
    yield from (f"report points {key}" for key in report["points"][0])
    yield from (f"report spectrum {key}" for key in report["spectrum"])


def names():
    return sorted({*_commands(), *_keys(), *_served(), *_python()})


if __name__ == "__main__":
    print("\n".join(names()))
