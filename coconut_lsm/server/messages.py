"""The JSON that is taken and returned. These classes check requests, and describe both for OpenAPI.

They check types only. What the values mean is left to the index, whose errors say more.
"""

from typing import Annotated, Any, TypeVar

from pydantic import AliasChoices, BaseModel, ConfigDict, Field

from ..kernels.layout import HIGHEST, LOWEST
from . import limits

_T = TypeVar("_T")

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


class Search(Message):
    queries: Many[Many[float]]
    k: HitCount | None = Field(None, description="The k nearest; 1 if there is no radius.")
    radius: float | None = Field(None, ge=0, description="Everything this near, in place of k.")
    limit: HitCount | None = Field(None, description="With radius: only so many of the nearest.")
    dtw: int | float | None = Field(None, description="Points, or a share such as 0.05.")


class SeriesSearch(Search):
    since: Time | None = None
    until: Time | None = None
    last: Count | None = None
    among: Many[Whole] | None = None
    label: Many[str] | str | None = None
    leaves: Count | None = Field(
        None, ge=1, description="With k: approximate, from so many leaves."
    )


class WindowSearch(Search):
    exclusion: Count | None = None
    among: Many[str] | str | None = None


class Added(BaseModel):
    ids: list[int]
    kept: int


class Series(BaseModel):
    id: int
    values: list[float]
    time: int | str
    label: str | None


class Deleted(BaseModel):
    deleted: int


class SeriesHits(BaseModel):
    ids: list[list[int]]
    distances: list[list[float]]
    times: list[list[int | str]]
    labels: list[list[str | None]]


class WindowHits(BaseModel):
    recordings: list[list[str]]
    offsets: list[list[int]]
    distances: list[list[float]]


class Recordings(BaseModel):
    recordings: dict[str, int]


class Appended(BaseModel):
    start: int
    stop: int


class Samples(BaseModel):
    samples: list[float | None]


class Health(BaseModel):
    status: str


class Failure(BaseModel):
    error: str
    kept: int | None = Field(None, description="For a stream: how many of its rows were stored.")
    ids: list[int] | None = None


def described(
    message: type[Message], length: int | None = None, others: dict[str, str] | None = None
) -> dict[str, Any]:
    """The OpenAPI of a body that the route reads itself. `others` describes more media types."""
    schema = message.model_json_schema()
    for name in {"series", "queries"} & schema["properties"].keys():
        schema["properties"][name]["items"] |= {"minItems": length, "maxItems": length}
    content = {"application/json": {"schema": schema}}
    for media, text in (others or {}).items():
        content[media] = {"schema": {"type": "string", "format": "binary", "description": text}}
    return {"requestBody": {"required": True, "content": content}}
