"""Prints rows of text in columns, with no line cut or wrapped."""

from collections.abc import Iterable, Sequence

import click

from stabvard.formats.text.printable import printable


def print_columns(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    cells = [[printable(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())
