"""The `series` command: list what the store holds, or remove one series."""

import json
from contextlib import closing
from pathlib import Path

from stabvard.channel.spec import Series
from stabvard.cli.output.columns import print_columns
from stabvard.cli.reading.player import note
from stabvard.cli.state_folder import StateFolder
from stabvard.config.load import Config, load_config
from stabvard.errors import OptionError
from stabvard.series.dates import iso
from stabvard.store.past import reading
from stabvard.store.reader import Reader
from stabvard.store.store import Store


def _is_in_use(reader: Reader, config: Config, series: Series, number: int) -> bool:
    """Whether a configured channel or template would still write to this series."""
    specs = (
        spec for spec in config.channels.values() if spec.is_template or spec.name == series.channel
    )
    current = (reader.find(Series(series.channel, spec.series.meaning)) for spec in specs)
    return any(stored and stored.number == number for stored in current)


def _row(reader: Reader, config: Config, series: Series, number: int) -> list[str]:
    """One series' line of the table."""
    start, end = reader.extent(number) or (0, 0)
    start = min([start, *reader.thinned_extents(number).values()])
    times, facts = reader.times_of_any(number, series), json.loads(series.meaning)
    span = [
        "-" if (date := times.date_of(slot)) is None else iso(date) for slot in (start, end - 1)
    ]
    use = "current" if _is_in_use(reader, config, series, number) else "unused"
    meaning = ", ".join(f"{key} {fact}" for key, fact in facts.items() if key != "parents")
    size = f"{reader.size(number) / 1e6:.2f}"
    return [str(number), series.channel, use, str(end - start), size, *span, meaning]


def list_or_remove(config: Path, remove: int | None, state_dir: Path | None) -> None:
    settings = load_config(config)
    path = StateFolder(state_dir or settings.state_dir, settings.channels).database()
    if remove is None:
        with reading(path) as reader:
            rows = [_row(reader, settings, *stored) for stored in reader.series().items()]
        print_columns(["number", "channel", "use", "slots", "MB", "from", "to", "meaning"], rows)
        return
    with closing(Store(path.parent)) as store:
        known = {number: series for series, number in store.reader().series().items()}
        if remove not in known:
            raise OptionError(
                "remove", f"there is no series {remove}; `stabvard series` lists them"
            )
        store.remove(known[remove], remove)
    note(f"series {remove}, of channel {known[remove].channel}, is removed")
