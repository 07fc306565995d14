"""The `report` command, on a stretch of what a store holds."""

from dataclasses import replace
from pathlib import Path

from stabvard.channel.logbook import BY_THE_OPERATOR
from stabvard.channel.spec import ChannelSpec
from stabvard.cli.logbook import interval_of
from stabvard.cli.progress import progress
from stabvard.cli.report.contents import (
    Contents,
    contents_of,
    contents_of_an_ensemble,
    mask_margins,
)
from stabvard.cli.report.page import check_report, write_report
from stabvard.cli.state_folder import StateFolder
from stabvard.daemon.archive import Question
from stabvard.daemon.control.orders import Specs, channel_named
from stabvard.errors import OptionError
from stabvard.serve.views import Interval
from stabvard.store.past import reading
from stabvard.store.reader import Reader

MOST_EVENTS = 1000
"""That are listed, beside the operator's own. More would fill dozens of pages."""


def _contents(reader: Reader, specs: Specs, spec: ChannelSpec, interval: Interval) -> Contents:
    question = Question(reader, specs, spec, spec.options)
    if spec.ensemble is None:
        past = question.past()
        span = past.times.between(*interval, past.extent)
        return contents_of(spec.name, spec, past, span, question.sensors())
    ensemble = question.ensemble()
    span = ensemble.times.between(*interval, ensemble.extent)
    report = question.of_the_clock(ensemble, span).report
    members = [specs[name] for name in specs[spec.ensemble.channel].parents]
    contents = contents_of_an_ensemble(spec.name, {"": report}, ensemble, span, members)
    return replace(contents, masks=mask_margins(spec, report))


def _made_from(specs: Specs, name: str) -> list[str]:
    """A channel, and all that it is made from."""
    return [name, *(each for parent in specs[name].parents for each in _made_from(specs, parent))]


def report_on_a_channel(
    config: Path,
    state_dir: Path | None,
    channel: str,
    start: str | None,
    stop: str | None,
    output: Path,
) -> None:
    check_report(output, "output")
    interval, folder = interval_of(start, stop), StateFolder.of(config, state_dir)
    if (configured := channel_named(folder.specs, channel)).members:
        clocks = (name for name, spec in folder.specs.items() if spec.parents == [channel])
        raise OptionError("channel", f"name one of its clocks: {', '.join(clocks)}")
    with reading(folder.committed()) as reader, progress("analysing"):
        specs = reader.decisions().applied_to({**folder.specs, channel: configured})
        contents = _contents(reader, specs, specs[channel], interval)
        # With no end given, what has been logged since the last sample belongs too.
        entries = reader.entries([*_made_from(specs, channel), None], *interval)
    entries = [each for each in entries if (each.until or each.time) >= contents.start]
    automatic = [each for each in entries if each.type not in BY_THE_OPERATOR]
    unlisted = set(map(id, automatic[:-MOST_EVENTS]))
    listed = [each for each in entries if id(each) not in unlisted]
    with progress("drawing"):
        write_report(replace(contents, entries=listed, unlisted_entries=len(unlisted)), output)
