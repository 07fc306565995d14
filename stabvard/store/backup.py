"""Copies a store, which may be in use, to one file."""

import contextlib
import os
import sqlite3
import tempfile
from pathlib import Path

from stabvard.store.ownership import give_to_the_owner_of
from stabvard.store.past import reading


def back_up(store: Path, target: Path) -> None:
    """Copy one moment of the store. An earlier file of that name stays until the copy is whole."""
    folder = target.absolute().parent
    if not folder.is_dir() or (target.exists() and not target.is_file()):
        raise OSError(f"{target}: name a file, in a folder that exists")
    if folder.samefile(store.parent) and target.name.startswith((store.name, "lock")):
        raise OSError(f"{target} belongs to the store itself; choose another name")
    handle, name = tempfile.mkstemp(dir=folder, prefix=f".{target.name}.")
    os.close(handle)
    partial = Path(name)
    try:
        with reading(store) as reader, contextlib.closing(sqlite3.connect(partial)) as copy:
            try:
                reader.copy_to(copy)
                copy.execute("PRAGMA journal_mode = DELETE")  # so that it needs no file beside it
                [verdict] = copy.execute("PRAGMA quick_check(1)").fetchone()
            except sqlite3.Error as error:
                raise OSError(f"{target} cannot be written: {error}") from None
        if verdict != "ok":
            raise OSError(f"{store} is damaged, and was not copied; the next start will rescue it")
        give_to_the_owner_of(store.parent, partial)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
