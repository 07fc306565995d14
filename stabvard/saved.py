"""Writes saved state, which is dataclasses, as JSON, and checks its types when it is read back."""

import json
from collections.abc import Mapping
from dataclasses import is_dataclass
from functools import cache
from typing import Any, TypeVar, cast

from pydantic_core import to_json

from stabvard.errors import StateError

T = TypeVar("T")


def _plain(value: Any) -> Any:
    return vars(value) if is_dataclass(value) else value.item()  # or else it is NumPy's scalar


def as_json(state: object) -> str:
    """State as JSON. pydantic's encoder takes dataclasses with no call back into Python."""
    try:
        return to_json(state, inf_nan_mode="constants", fallback=_plain).decode()
    except ValueError:  # it refuses half of a surrogate pair, which a JSON reading can bring
        return json.dumps(state, default=_plain, separators=(",", ":"))


@cache
def _checker(kind: Any) -> Any:
    from pydantic import TypeAdapter  # slow to import, and `analyze` has no state to check

    return TypeAdapter(kind)


def checked(kind: type[T], loaded: object) -> T:
    """`loaded`, which is what `json.loads` gave, as a `kind`. Raises StateError if it is not."""
    checker = _checker(cast(Any, kind))
    try:
        return cast(T, checker.validate_python(loaded))
    except ValueError as error:
        first = cast(Any, error).errors()[0]
        field = ".".join(map(str, first["loc"])) or "it"
        raise StateError(f"{field}: {first['msg']}") from None


def snapshot(state: T) -> T:
    """A copy of a dataclass whose fields are immutable, without the checks that `replace` makes."""
    copy = object.__new__(type(state))
    vars(copy).update(vars(state))
    return copy


def changed_parts(parts: Mapping[str, object], saved: Mapping[str, object]) -> dict[str, object]:
    """Those parts of a state that are not as they were saved."""
    return {
        name: part
        for name, part in parts.items()
        if name not in saved or (saved[name] is not part and saved[name] != part)
    }
