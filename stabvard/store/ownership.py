"""Gives what root makes in a state folder to the folder's owner, so that the service can open it.

SQLite does the same for the files that it keeps beside a database.
"""

import contextlib
import os
from pathlib import Path


def give_to_the_owner_of(folder: Path, path: Path) -> None:
    if os.geteuid() == 0:
        owner = folder.stat()
        with contextlib.suppress(PermissionError):  # as on a memory stick, which has no owners
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)


def create_for_the_owner(path: Path) -> None:
    """Make an empty file, unless there is one."""
    with contextlib.suppress(FileExistsError):
        path.touch(exist_ok=False)
        give_to_the_owner_of(path.parent, path)
