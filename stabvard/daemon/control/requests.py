"""What the operator can ask of whoever holds a store. On the socket, each is a line of JSON."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

from stabvard.channel.spec import Series
from stabvard.series.dates import LATEST_DATE
from stabvard.store.importing.logs import Log

MAX_TEXT_LENGTH = 1000
MAX_REQUEST_BYTES = 1 << 20  # an import of some ten thousand files that do not follow on

Text = Annotated[str, Field(min_length=1, max_length=MAX_TEXT_LENGTH)]
Date = Annotated[float, Field(ge=0, lt=LATEST_DATE)]


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Status(_Request):
    command: Literal["status"] = "status"


class Commit(_Request):
    """Write all that waits, so that a reader of the store sees it."""

    command: Literal["commit"] = "commit"


class Note(_Request):
    command: Literal["note"] = "note"
    channel: str | None = None
    time: Date
    text: Text


class Exclude(_Request):
    command: Literal["exclude"] = "exclude"
    channels: Annotated[tuple[str, ...], Field(min_length=1)]
    start: Date
    stop: Date
    reason: Text


class Undo(_Request):
    command: Literal["undo"] = "undo"
    number: int


class Accept(_Request):
    command: Literal["accept"] = "accept"
    channel: str
    alert: str


class ImportLogs(_Request):
    """Merge logs that wait in the state folder's scratch store."""

    command: Literal["import"] = "import"
    series: Series
    logs: tuple[Log, ...]
    start: float | None = None


Order = Commit | Note | Exclude | Undo | Accept | ImportLogs
"""A request that is carried out on the store, with or without a daemon."""
Request = Status | Order
REQUESTS: TypeAdapter[Request] = TypeAdapter(Annotated[Request, Field(discriminator="command")])


class Failure(BaseModel):
    """An expected error on its way from the daemon to the command."""

    kind: Literal["option", "data", "other"]
    message: str
    key: str = ""


class Answer(BaseModel):
    lines: list[str] = []
    """For standard output."""
    remarks: list[str] = []
    """For standard error."""
    status: dict[str, Any] | None = None
    failure: Failure | None = None
