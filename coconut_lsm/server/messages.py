"""The JSON that is taken and returned. These classes check requests, and describe both for OpenAPI.

They check types only. What the values mean is left to the index, whose errors say more.
"""

import functools
from typing import Annotated, Any, TypeVar

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, create_model

from .. import inputs
from ..internal import Settings
from ..kernels.layout import HIGHEST, LOWEST
from . import limits

_T = TypeVar("_T")
_M = TypeVar("_M", bound="Message")

# Without fail_fast, a million bad items would make a million errors.
Many = Annotated[list[_T], Field(fail_fast=True)]
Whole = Annotated[int, Field(ge=LOWEST, le=HIGHEST)]
Count = Annotated[int, Field(ge=0, le=HIGHEST)]
HitCount = Annotated[int, Field(ge=1, le=limits.K)]
Label = Annotated[str, Field(max_length=limits.TEXT)]
Time = Whole | str


class Message(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")


class NewSeries(Message):
    series: Many[Many[float]]
    ids: Many[Whole] | None = Field(None, description="An id that exists is replaced.")
    times: Many[Time] | Time | None = Field(None, description="ISO text or integers.")
    labels: Many[Label | None] | Label | None = None


class Line(Message):
    values: Many[float] = Field(validation_alias=AliasChoices("values", "series"))
    id: Whole | None = None
    time: Time | None = None
    label: Label | None = None


class NewSamples(Message):
    samples: Many[float | None] = Field(description="null is a gap.")
    start: str | None = Field(None, description="The time of the first sample, as ISO text.")
    rate: float | None = Field(None, description="Samples a second.")
    times: Many[str] | str | None = Field(None, description="In place of start and rate.")


class Search(Message):
    queries: Many[Many[float]]
    k: HitCount | None = Field(None, description="The k nearest; 1 if there is no radius.")
    radius: float | None = Field(None, ge=0, description="Everything this near, in place of k.")
    limit: HitCount | None = Field(None, description="With radius or correlation: only so many.")
    dtw: int | float | None = Field(None, description="Points, or a share such as 0.05.")
    correlation: float | None = Field(
        None, ge=-1, le=1, description="Everything with at least this, in place of k or radius."
    )
    skip_flat: bool | None = Field(None, description="Leave out what has a flat channel.")
    since: Time | None = None
    until: Time | None = None


class SeriesSearch(Search):
    last: Count | None = None
    among: Many[Whole] | None = None
    label: Many[str] | str | None = None
    leaves: Count | None = Field(
        None, ge=1, description="With k: approximate, from so many leaves."
    )


class WindowSearch(Search):
    exclusion: Count | None = None
    among: Many[str] | str | None = None
    channels: Many[Count] | None = Field(
        None, max_length=inputs.MAX_CHANNELS, description="Those that the queries have, from 0."
    )


class Added(BaseModel):
    ids: list[int]
    kept: int


class Series(BaseModel):
    id: int
    values: list[float] | list[list[float]]
    time: int | str
    label: str | None


class Deleted(BaseModel):
    deleted: int


class SeriesHits(BaseModel):
    ids: list[list[int]]
    distances: list[list[float]]
    times: list[list[int | str]]
    labels: list[list[str | None]]
    correlations: list[list[float | None]]


class WindowHits(BaseModel):
    recordings: list[list[str]]
    offsets: list[list[int]]
    distances: list[list[float]]
    times: list[list[str | None]]
    correlations: list[list[float | None]]


class Recordings(BaseModel):
    recordings: dict[str, int]


class Appended(BaseModel):
    start: int
    stop: int


class Samples(BaseModel):
    samples: list[float | None] | list[list[float | None]]
    times: list[str | None] | None = Field(None, description="If they were asked for.")


class Health(BaseModel):
    status: str


class Failure(BaseModel):
    error: str
    kept: int | None = Field(None, description="For a stream: how many of its rows were stored.")
    ids: list[int] | None = None


_BY_CHANNEL: dict[str, Any] = {
    "series": Many[Many[Many[float]]],
    "queries": Many[Many[Many[float]]],
    "values": Many[Many[float]],
    "samples": Many[Many[float | None]],
}


@functools.cache
def with_channels(message: type[_M], channels: int) -> type[_M]:
    """The message for an index of so many channels. With several, each has a list of its own."""
    if channels == 1:
        return message
    fields: dict[str, Any] = {
        name: (_BY_CHANNEL[name], Field(validation_alias=field.validation_alias))
        for name, field in message.model_fields.items()
        if name in _BY_CHANNEL
    }
    return create_model(message.__name__, __base__=message, **fields)


def described(
    message: type[Message], stored: Settings, others: dict[str, str] | None = None
) -> dict[str, Any]:
    """The OpenAPI of a body that the route reads itself. `others` describes more media types."""
    schema, channels = message.model_json_schema(), stored.channels
    fields = schema["properties"]
    for name in {"series", "queries"} & fields.keys():
        row, fixed = fields[name]["items"], stored.kind == "series"
        if channels > 1:
            row |= {"minItems": channels if fixed else 1, "maxItems": channels}
            row = row["items"]
        row["minItems"], row["maxItems"] = [stored.length] * 2 if fixed else [2, inputs.MAX_LENGTH]
    if "samples" in fields and channels > 1:
        fields["samples"] |= {"minItems": channels, "maxItems": channels}
    content = {"application/json": {"schema": schema}}
    for media, text in (others or {}).items():
        content[media] = {"schema": {"type": "string", "format": "binary", "description": text}}
    return {"requestBody": {"required": True, "content": content}}
