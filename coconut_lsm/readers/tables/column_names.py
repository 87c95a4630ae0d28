"""The names that people give to columns and keys, in order of preference."""

import re
from collections.abc import Iterable, Sequence


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


SERIES = _words(
    "series seriesid seriesname uniqueid itemid name recording sensor sensorid station stationid "
    "device deviceid symbol ticker entity key"
)
# These two settle what a column of text is only where the times leave it open.
LIKELY_SERIES = re.compile(
    "(metric|variable|parameter|measurement|channel|tag|host|site|location|city|country|patient"
    "|subject|user|meter|store|product|filter|(pass)?band)(name|code|no)?|.*id"
)
REMARK = re.compile(r".*(status|flags?|quality|notes?|comments?|remarks?|day)|units?|tz(cd)?|qc")
STATE = _words("state mode phase")  # of a machine, unless the times show it to name series
LABEL = _words("label class classlabel classval target category")
KEYS = (("series", SERIES), ("id", ["id"]), ("series", ["id"]), ("label", LABEL))
TIME = _words("time timestamp datetime date ds step timestep timeidx")
OFTEN_TIME = _words("start starttime t ts epoch seconds day month year")
PERHAPS_TIME = (*OFTEN_TIME, *_words("bjd btjd bkjd hjd mjd jd"))
LIKELY_TIME = re.compile("time|^sec|^sample|^unix|^yyyymm|dat(e|um)$")
_PARTS = "year yyyy yy yr|month mo mm|day dd dy|hour hh hr|minute min mn mm|second sec ss"
DATE_PARTS = list(map(_words, _PARTS.split("|")))
VALUE = _words("value values val")
ROW_NUMBER = ("", *_words("unnamed0 index indexlevel0 row"))
POSITION = ("", *_words("v t x f h att val value hour"))  # as in v1, v2, ...
CHANNEL = _words("ch chan channel lead ai adc")  # as in ch1, ch2, ...
MONTHS = _words(
    "january february march april may june july august september october november december"
)
_WEEKDAYS = _words("monday tuesday wednesday thursday friday saturday sunday")
CALENDAR = {name for word in (*MONTHS, *_WEEKDAYS) for name in (word, word[:3])}
UNIT = re.compile(
    r"[(\[].*|\S{0,8}[/°%].{0,8}|\d+[sdn]|[mµuknhc]?([svawgm]|pa|hz|bar|wh)|[ck]|deg.{0,7}"
    r"|sec(onds?)?|volts?|[pr]pm|ts|rn|avg|smp|yr|mo|dy|hr|mn|utc|float\d*|double|string"
)


def folded(name: str) -> str:
    """Drop case, punctuation and a unit in brackets: "Time (s)" is "time"."""
    return re.sub(r"(?<=.)[(\[].*|[\W_]", "", name[:100].casefold())


def is_role_name(name: str) -> bool:
    return folded(name) in ("id", *SERIES, *LABEL, *TIME, *PERHAPS_TIME, *VALUE)


def first_named(names: Sequence[str], among: Iterable[int], words: Sequence[str]) -> int | None:
    found = {folded(names[column]): column for column in sorted(among, reverse=True)}
    return next((found[word] for word in words if word in found), None)
