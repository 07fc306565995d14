"""The scale of an optical link's output, from the YAML file that its format puts beside it."""

from fractions import Fraction
from pathlib import Path
from typing import Any

import yaml

from stabvard.errors import DataError, OptionError
from stabvard.formats.files.optical_link import comparator_named_in
from stabvard.units import hertz

_LARGEST_FILE = 1 << 20  # bytes; an entry has a few hundred
_LEAST_CARRIER = 1e6  # Hz; a smaller sB scales a beat note, and does not make it fractional


def _entries(folder: Path) -> list[dict[str, Any]]:
    entries: list[dict[str, Any]] = []
    for path in sorted([*folder.glob("*.yml"), *folder.glob("*.yaml")]):
        text = b""
        try:
            with path.open("rb") as file:
                text = file.read(_LARGEST_FILE)
            listed = yaml.load(text, yaml.BaseLoader)  # numbers stay text
        except (OSError, yaml.YAMLError, RecursionError):
            if b"sB" in text or text.lstrip().startswith(b"- name"):  # or it is for something else
                raise DataError(f"{path} is not valid YAML; mend it, or give --scale") from None
            continue
        for entry in listed if isinstance(listed, list) else [listed]:
            if isinstance(entry, dict) and "sB" in entry:
                entries.append(entry)
    return entries


def _entry_for(path: Path, first_line: str) -> dict[str, Any] | None:
    """The entry that the header or the folder names, or else the folder's only one."""
    beside = _entries(path.parent)
    for name in (comparator_named_in(first_line), path.parent.name):
        for entry in (*beside, *_entries(path.parent.parent)):
            if name and entry.get("name") == name:
                return entry
    return beside[0] if len(beside) == 1 and not comparator_named_in(first_line) else None


def link_scale(file: str, first_line: str, nominal: str | None) -> Fraction | None:
    """The factor for a link's readings, once they have been divided by any `nominal`.

    The fractional frequency is the output times sB / (nu0A numrhoBA / denrhoBA): Lodewyck et al.,
    Phys. Rev. Research 2, 043269. None if no entry is found.
    """
    if (entry := _entry_for(Path(file).absolute(), first_line)) is None:
        return None

    def constant(key: str) -> Fraction:
        if not 1e-30 < abs(float(entry[key])) < 1e30:
            raise ValueError
        return Fraction(entry[key])

    try:
        factor, carrier = constant("sB"), constant("nu0B") if "nu0B" in entry else None
        if "nu0A" in entry:
            carrier = constant("nu0A") * constant("numrhoBA") / constant("denrhoBA")
    except (KeyError, TypeError, ValueError):
        raise DataError(f"{file}: its .yml file lacks a usable constant; give --scale") from None
    if carrier is not None:
        return factor / carrier * (hertz(nominal, "nominal") if nominal else 1)
    if nominal is not None:
        return factor
    if abs(factor) < _LEAST_CARRIER:
        raise OptionError(
            "nominal", "its .yml file shows an output in Hz; give the light's frequency"
        )
    return Fraction(1 if factor > 0 else -1)
