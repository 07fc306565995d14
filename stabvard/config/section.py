"""The base of every section of the file, and its errors in plain words."""

import os
from difflib import get_close_matches
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError

from stabvard.config.document import Document, Key
from stabvard.errors import OptionError
from stabvard.units import seconds

MAX_NAME_LENGTH = 200


def _duration_or_zero(given: object) -> Fraction:
    return Fraction(0) if given in ("0", "0s") else seconds(given)


def is_name(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME_LENGTH and name.isprintable()


def located_file(name: str, folder: Path) -> Path:
    """A file that is named in a configuration. A bare name may be one of systemd's credentials."""
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    # A command that root runs has no credentials, but can read where they come from.
    places = [*([Path(credentials)] if credentials else []), folder, folder / "secrets"]
    return next((place / name for place in places if os.path.exists(place / name)), folder / name)


def listed(given: object) -> object:
    """Text with commas as a list of its parts. Any other value is left as it is."""
    return [part.strip() for part in given.split(",")] if isinstance(given, str) else given


Seconds = Annotated[Fraction, PlainValidator(lambda given: seconds(given))]
SecondsOrZero = Annotated[Fraction, PlainValidator(_duration_or_zero)]
Positive = Annotated[float, Field(gt=0, le=1e30)]
Probability = Annotated[float, Field(gt=0, lt=1)]
Port = Annotated[int, Field(ge=1, le=65535)]
Text = Annotated[str, Field(min_length=1)]


class Section(BaseModel):
    """A mapping in the file. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @classmethod
    def read(cls, data: Any, document: Document, key: Key) -> Self:
        """The section that `data` at `key` holds. Raises ConfigError for its first fault."""
        if not isinstance(data, dict):
            raise document.error(key, "write this as `name: value` pairs")
        try:
            return cls.model_validate({k: value for k, value in data.items() if value is not None})
        except ValidationError as error:
            # A misspelt key also leaves one missing, and the misspelling is the cause.
            first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        cause, where = first.get("ctx", {}).get("error"), first["loc"][:2]
        problem = first["msg"].replace("Input should", "it must")
        if first["type"] == "extra_forbidden":
            close = get_close_matches(str(where[0]), cls.model_fields, n=1)
            remedy = f"did you mean {close[0]}?" if close else f"use {', '.join(cls.model_fields)}"
            problem = f"unknown key; {remedy}"
        elif first["type"] == "missing":
            problem = "it is missing; add it"
        elif first["type"] == "model_type":
            problem = "write this as `name: value` pairs"
        elif isinstance(cause, OptionError):
            problem, where = cause.problem, where or (cause.key,)
        if (*key, *where) not in document.lines:
            where = where[:1]
        raise document.error((*key, *where), problem)


def read_kind(kinds: dict[str, Any], data: Any, document: Document, key: Key) -> Any:
    """Read a section with the class that its `kind` key picks from `kinds`."""
    kind = data.get("kind") if isinstance(data, dict) else None
    if not isinstance(kind, str) or kind not in kinds:
        problem = "it is missing" if kind is None else f"{kind!r} is unknown"
        raise document.error((*key, "kind"), f"{problem}; choose from {', '.join(kinds)}")
    return kinds[kind].read(data, document, key)
