"""The bodies of requests. These classes check requests, and describe them for OpenAPI.

They check types only. The index checks what the values mean, since its errors say more. The name of
each class that a route takes is published as the title of its schema.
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

SERIES_FIELDS = ("series", "queries", "patterns")  # The fields that hold a list of series.

_LONGEST_EXAMPLE = 256
_PACKED = "A line of JSON, then a .npy file for each field that its field `arrays` names."


class Message(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid")

    # The fields that a packed body may send as arrays. One that ends in a slash takes an array for
    # each recording, such as "samples/web-1".
    ARRAYS: ClassVar[tuple[str, ...]] = ()
    # The fields that may map the names of recordings to values.
    BY_NAME: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def most_fields(cls) -> int:
        """Return how many fields the JSON may have, counting those of its nested objects."""
        return limits.FIELDS + len(cls.BY_NAME) * limits.RECORDINGS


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
    rate: float | None = Field(None, description="Samples per second.")
    times: Many[str] | str | None = Field(None, description="In place of start and rate.")


class ManySamples(Message):
    """Each of start, rate and times is one value for all recordings, or maps names to values."""

    ARRAYS = ("samples/", "times/", "times")
    BY_NAME: ClassVar[tuple[str, ...]] = ("samples", "start", "rate", "times")

    samples: dict[str, Many[float | None]] = Field(description="By recording. null is a gap.")
    start: dict[str, str] | str | None = None
    rate: dict[str, float] | float | None = None
    times: dict[str, Many[str] | str] | Many[str] | str | None = None


class Pieces(ManySamples):
    BY_NAME = (*ManySamples.BY_NAME, "names", "offsets", "diverted")

    names: dict[str, str] = Field({}, description="Each chunk's recording, if not its key.")
    offsets: dict[str, Count] = Field({}, description="The offset of a chunk that has no start.")
    diverted: dict[str, str] = Field({}, description="From the reply to the previous part.")


class Matching(Message):
    """The fields that searches and watches share."""

    radius: float | None = Field(None, ge=0, description="Find everything within this distance.")
    correlation: float | None = Field(
        None, ge=-1, le=1, description="In place of radius: the least correlation of a hit."
    )
    dtw: int | float | None = Field(None, description="Points, or a share such as 0.05.")
    skip_flat: bool | None = Field(None, description="Leave out hits that have a flat channel.")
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
        None,
        max_length=inputs.MAX_CHANNELS,
        description="The positions, from 0, of the channels that the queries have.",
    )


class Search(Matching):
    ARRAYS: ClassVar[tuple[str, ...]] = ("queries", "among")

    queries: Many[Many[float]]
    k: HitCount | None = Field(None, description="The k nearest; 1 if there is no radius.")
    limit: HitCount | None = Field(
        None, description="With radius or correlation: the most hits per query."
    )
    epsilon: float | None = Field(None, ge=0, description="With k: within 1 + epsilon of exact.")
    since: Time | None = None
    until: Time | None = None


class SeriesSearch(Search, SeriesFilters):
    last: Count | None = None
    leaves: Count | None = Field(
        None, ge=1, description="With k: an approximate answer, from this many leaves per run."
    )


class WindowSearch(Search, WindowFilters):
    ARRAYS = ("queries",)


class Watch(Matching):
    ARRAYS: ClassVar[tuple[str, ...]] = ("patterns", "among")

    patterns: Many[Many[float]]
    cursor: str | None = Field(None, description="From an earlier line. By default, from now.")
    timeout: float | None = Field(
        None, ge=0, description="End at the first matches, or after this many seconds."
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
        description="A name for the new folder among the backups. The default is the time.",
    )


# The types of the fields that hold values, for an index of several channels.
_BY_CHANNEL: dict[str, Any] = {
    "series": Many[Many[Many[float]]],
    "queries": Many[Many[Many[float]]],
    "patterns": Many[Many[Many[float]]],
    "values": Many[Many[float]],
    "samples": Many[Many[float | None]],
}


@functools.cache
def with_channels(message: type[_M], channels: int) -> type[_M]:
    """Adapt a message to an index's channels. With several, each channel has a list of its own."""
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
def packed_form(message: type[_M]) -> type[_M]:
    """Adapt a message to the JSON line of a packed body.

    That line names the body's arrays, and may lack the required fields that those arrays fill.
    """
    most = message.most_fields()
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


def openapi_body(
    message: type[Message], settings: Settings, other_media: dict[str, str] | None = None
) -> dict[str, Any]:
    """Describe for OpenAPI a body that the route parses by itself.

    `other_media` maps any further media types that the route takes to their descriptions.
    """
    schema = message.model_json_schema()
    _add_sizes(schema["properties"], settings)
    content = {"application/json": {"schema": schema, "example": _example(message, settings)}}
    binary = {PACKED: _PACKED} if message.ARRAYS else {}
    for media, text in (binary | (other_media or {})).items():
        content[media] = {"schema": {"type": "string", "format": "binary", "description": text}}
    return {"requestBody": {"required": True, "content": content}}


def _add_sizes(fields: dict[str, Any], settings: Settings) -> None:
    """Add the index's length and number of channels to the schemas of the fields."""
    channels = settings.channels
    if settings.kind == "series":
        fewest_channels = channels
        length = {"minItems": settings.length, "maxItems": settings.length}
    else:
        fewest_channels = 1
        length = {"minItems": 2, "maxItems": inputs.MAX_LENGTH}
    for name in fields.keys() & SERIES_FIELDS:
        row = fields[name]["items"]
        if channels > 1:
            row |= {"minItems": fewest_channels, "maxItems": channels}
            row = row["items"]
        row |= length
    if "samples" in fields and channels > 1:
        samples = fields["samples"].get("additionalProperties", fields["samples"])
        samples |= {"minItems": channels, "maxItems": channels}


def _example(message: type[Message], settings: Settings) -> dict[str, Any]:
    """Make an example body. The index accepts it, unless its series are too long to show."""
    ramp = list(range(min(settings.length or 4, _LONGEST_EXAMPLE)))
    series = ramp if settings.channels == 1 else [ramp] * settings.channels
    values: dict[str, Any] = {name: [series] for name in SERIES_FIELDS}
    values["samples"] = {"a": series} if message.BY_NAME else series
    values |= {"ids": [0], "before": "2024-03-01"}
    fields = message.model_fields.items()
    example = {name: values[name] for name, field in fields if field.is_required()}
    if "patterns" in example:
        example |= {"radius": 1, "timeout": 0}
    return example
