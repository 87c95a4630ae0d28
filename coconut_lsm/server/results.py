"""The bodies of replies. These classes only describe them, and OpenAPI publishes their names."""

from types import GenericAlias
from typing import Any

from pydantic import BaseModel, Field, create_model

from ..internal import reply_columns


class Added(BaseModel):
    ids: list[int]
    kept: int


class Series(BaseModel):
    id: int
    values: list[float] | list[list[float]]
    time: int | str
    label: str | None


class ManySeries(BaseModel):
    ids: list[int]
    values: list[list[float]] | list[list[list[float]]] | None = None
    times: list[int | str] | None = None
    labels: list[str | None] | None = None
    next: int | None = Field(description="If the reply is full: the id to ask from for the rest.")


class Ids(BaseModel):
    ids: list[int]
    next: int | None = Field(description="If the reply is full: `first_id` for the rest.")


class Deleted(BaseModel):
    deleted: int


def hits_model(kind: str) -> type[BaseModel]:
    """Describe the reply to a search of a kind of index. Each column has a list per query."""
    fields: dict[str, Any] = {
        column.name: (GenericAlias(list, GenericAlias(list, column.json_type)), ...)
        for column in reply_columns(kind)
    }
    return create_model("SeriesHits" if kind == "series" else "WindowHits", **fields)


class Recordings(BaseModel):
    recordings: dict[str, int]


class Listing(Recordings):
    rates: dict[str, float] | None = Field(None, description="In Hz, if they were asked for.")


class Appended(BaseModel):
    start: int
    stop: int


class Loaded(BaseModel):
    kept: int
    diverted: dict[str, str] = Field(
        description="For a name whose last chunk started another recording: that recording."
    )


class Samples(BaseModel):
    samples: list[float | None] | list[list[float | None]]
    times: list[str | None] | None = Field(None, description="If they were asked for.")


class Settings(BaseModel):
    kind: str
    settings: dict[str, Any]
    keep: str | None
    limits: dict[str, int]


class Backup(BaseModel):
    name: str


class Health(BaseModel):
    status: str


class Failure(BaseModel):
    error: str
    kept: int | None = Field(None, description="For a stream: how many of its rows were stored.")
    ids: list[int] | None = None


class _WatchLine(BaseModel):
    matches: list[dict[str, int | float | str | None]] | None = None
    cursor: str | None = None
    error: str | None = Field(None, description="In place of the others, on a last line.")


WATCH_LINE = _WatchLine.model_json_schema()
