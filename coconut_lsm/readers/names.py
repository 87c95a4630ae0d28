"""The names that people give to columns and keys, in order of preference."""

import re
from collections.abc import Iterable, Sequence

SERIES = (
    "series", "seriesid", "seriesname", "uniqueid", "itemid", "name", "recording", "sensor",
    "sensorid", "station", "stationid", "device", "deviceid", "symbol", "ticker", "entity", "key",
)  # fmt: skip
LABEL = ("label", "class", "classlabel", "classval", "target", "category")
DATE_PARTS = ("day", "month", "year")
TIME = (
    "time", "timestamp", "datetime", "date", "ds", "start", "starttime", "t", "ts", "step",
    "timestep", "timeidx", "epoch", "seconds", *DATE_PARTS,
)  # fmt: skip
VALUE = ("value", "values", "val")
ROW_NUMBER = ("", "unnamed0", "index", "indexlevel0", "row")

_UNMISTAKABLE = ("id", "name", "label", "class", "series", "time", "timestamp", "date")
_NUMBERED = re.compile(r"(\D*?)(\d{1,9})(\W*)")


def folded(name: str) -> str:
    """Drop case, punctuation and a unit in brackets: "Time (s)" is "time"."""
    return re.sub(r"(?<=.)[(\[].*|[\W_]", "", name[:100].casefold())


def is_role(name: str) -> bool:
    return folded(name) in ("id", *SERIES, *LABEL, *TIME, *VALUE)


def is_unmistakable(name: str) -> bool:
    """Say whether this word is far likelier to head a column than to be a label in it."""
    return name.casefold() in _UNMISTAKABLE


def first_named(names: Sequence[str], among: Iterable[int], words: Sequence[str]) -> int | None:
    found = {folded(names[column]): column for column in sorted(among, reverse=True)}
    return next((found[word] for word in words if word in found), None)


def numbering(name: str) -> tuple[str, int] | None:
    """Split "v12" into its stem and its number."""
    found = _NUMBERED.fullmatch(name) if len(name) < 100 else None
    return (found[1].casefold(), int(found[2])) if found else None
