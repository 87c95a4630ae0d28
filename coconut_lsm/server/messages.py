"""The JSON that is taken. These classes check requests, and describe them for OpenAPI.

They check types only. What the values mean is left to the index, whose errors say more.
"""

import functools
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import AfterValidator, AliasChoices, BaseModel, ConfigDict, Field, create_model

from .. import inputs
from ..internal import Settings
from ..kernels.layout import HIGHEST, LOWEST
from ..wire import PACKED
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

_LONGEST_EXAMPLE = 256
_PACKED = "A line of JSON, then a .npy file for each field that its field `arrays` names."


class Message(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    ARRAYS: ClassVar[tuple[str, ...]] = ()  # in a packed body; with a slash, one for each name
    BY_NAME: ClassVar[tuple[str, ...]] = ()  # the fields that may map names to values


class NewSeries(Message):
    ARRAYS = ("series", "ids", "times")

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


class ManySamples(Message):
    """Each part of the clock is for all the recordings, or else maps some names to their own."""

    ARRAYS = ("samples/", "times/", "times")
    BY_NAME: ClassVar[tuple[str, ...]] = ("samples", "start", "rate", "times")

    samples: dict[str, Many[float | None]] = Field(description="For each name. null is a gap.")
    start: dict[str, str] | str | None = None
    rate: dict[str, float] | float | None = None
    times: dict[str, Many[str] | str] | Many[str] | str | None = None


class Pieces(ManySamples):
    BY_NAME = (*ManySamples.BY_NAME, "names", "offsets", "diverted")

    names: dict[str, str] = Field({}, description="A piece's recording, if it is not its key.")
    offsets: dict[str, Count] = Field({}, description="Where a piece with no start goes.")
    diverted: dict[str, str] = Field({}, description="From the reply to the part before.")


class Question(Message):
    radius: float | None = Field(None, ge=0, description="Everything this near.")
    correlation: float | None = Field(
        None, ge=-1, le=1, description="Everything with at least this, in place of radius."
    )
    dtw: int | float | None = Field(None, description="Points, or a share such as 0.05.")
    skip_flat: bool | None = Field(None, description="Leave out what has a flat channel.")
    details: bool | None = Field(None, description="Add ids, stats and time_dtype to the reply.")


class SeriesFilters(Message):
    among: Many[Whole] | None = None
    among_range: tuple[Whole, Whole, Annotated[int, Field(ge=1, le=HIGHEST)]] | None = Field(
        None, description="In place of among: the first id, the last, and the step."
    )
    label: Many[str] | str | None = None


class WindowFilters(Message):
    exclusion: Count | None = None
    among: Many[str] | str | None = None
    channels: Many[Count] | None = Field(
        None, max_length=inputs.MAX_CHANNELS, description="Those that the queries have, from 0."
    )


class Search(Question):
    ARRAYS: ClassVar[tuple[str, ...]] = ("queries", "among")

    queries: Many[Many[float]]
    k: HitCount | None = Field(None, description="The k nearest; 1 if there is no radius.")
    limit: HitCount | None = Field(None, description="With radius or correlation: only so many.")
    epsilon: float | None = Field(None, ge=0, description="With k: within 1 + epsilon of exact.")
    since: Time | None = None
    until: Time | None = None


class SeriesSearch(Search, SeriesFilters):
    last: Count | None = None
    leaves: Count | None = Field(
        None, ge=1, description="With k: approximate, from so many leaves."
    )


class WindowSearch(Search, WindowFilters):
    ARRAYS = ("queries",)


class Watch(Question):
    ARRAYS: ClassVar[tuple[str, ...]] = ("patterns", "among")

    patterns: Many[Many[float]]
    cursor: str | None = Field(None, description="From an earlier line. By default, from now.")
    timeout: float | None = Field(
        None, ge=0, description="End at the first matches, or after so many seconds."
    )


class SeriesWatch(Watch, SeriesFilters):
    pass


class WindowWatch(Watch, WindowFilters):
    ARRAYS = ("patterns",)


class Ids(Message):
    ARRAYS = ("ids",)

    ids: Many[Whole]


class Get(Ids):
    skip_missing: bool = Field(False, description="Leave out unknown ids, in place of a 404.")
    values: bool = Field(True, description="With false, the reply has only the ids.")


class Expire(Message):
    before: Time


class Backup(Message):
    name: str | None = Field(
        None,
        pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$",
        description="Of a new folder in the service's folder of backups. By default, the time.",
    )


_BY_CHANNEL: dict[str, Any] = {
    "series": Many[Many[Many[float]]],
    "queries": Many[Many[Many[float]]],
    "patterns": Many[Many[Many[float]]],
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
    if message.BY_NAME:
        fields["samples"] = dict[str, Many[Many[float | None]]], ...
    return create_model(message.__name__, __base__=message, **fields)


@functools.cache
def packed(message: type[_M]) -> type[_M]:
    """The JSON of a packed body: it names its arrays, and may lack the fields that they fill."""
    most = limits.FIELDS + len(message.BY_NAME) * limits.RECORDINGS
    fields: dict[str, Any] = {
        name: (field.annotation, None)
        for name, field in message.model_fields.items()
        if field.is_required()
    }
    fields["arrays"] = Annotated[Many[str], Field(max_length=most), AfterValidator(_distinct)], []
    return create_model(message.__name__, __base__=message, **fields)


def _distinct(names: list[str]) -> list[str]:
    if len(set(names)) < len(names):
        raise ValueError("a name is repeated")
    return names


def _example(message: type[Message], stored: Settings) -> dict[str, Any]:
    """A body that this index takes, unless its series are too long to show."""
    ramp = list(range(min(stored.length or 4, _LONGEST_EXAMPLE)))
    one = ramp if stored.channels == 1 else [ramp] * stored.channels
    known: dict[str, Any] = {name: [one] for name in ("series", "queries", "patterns")}
    known |= {"samples": {"a": one} if message.BY_NAME else one, "ids": [0], "before": "2024-03-01"}
    example = {name: known[name] for name, f in message.model_fields.items() if f.is_required()}
    return example | ({"radius": 1, "timeout": 0} if "patterns" in example else {})


def described(
    message: type[Message], stored: Settings, more: dict[str, str] | None = None
) -> dict[str, Any]:
    """The OpenAPI of a body that the route reads itself. `more` describes more media types."""
    schema, channels = message.model_json_schema(), stored.channels
    fields = schema["properties"]
    for name in {"series", "queries", "patterns"} & fields.keys():
        row, fixed = fields[name]["items"], stored.kind == "series"
        if channels > 1:
            row |= {"minItems": channels if fixed else 1, "maxItems": channels}
            row = row["items"]
        row["minItems"], row["maxItems"] = [stored.length] * 2 if fixed else [2, inputs.MAX_LENGTH]
    if "samples" in fields and channels > 1:
        samples = fields["samples"].get("additionalProperties", fields["samples"])
        samples |= {"minItems": channels, "maxItems": channels}
    others = {PACKED: _PACKED} if message.ARRAYS else {}
    content = {"application/json": {"schema": schema, "example": _example(message, stored)}}
    for media, text in (others | (more or {})).items():
        content[media] = {"schema": {"type": "string", "format": "binary", "description": text}}
    return {"requestBody": {"required": True, "content": content}}
