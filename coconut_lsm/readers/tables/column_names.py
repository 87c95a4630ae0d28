"""The names that people give to columns and JSON keys.

Each tuple lists folded names (see `folded`), in order of preference.
"""

import re
from collections.abc import Iterable, Sequence


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


SERIES = _words(
    "series seriesid seriesname uniqueid itemid name recording sensor sensorid station stationid "
    "device deviceid symbol ticker entity key"
)
LABEL = _words("label class classlabel classval target category")
VALUE = _words("value values val")
ROW_NUMBER = ("", *_words("unnamed0 index indexlevel0 row"))

# These three are weaker hints. They settle the role of a column only if the times do not.
LIKELY_SERIES = re.compile(
    "(metric|variable|parameter|measurement|channel|tag|host|site|location|city|country|patient"
    "|subject|user|meter|store|product|filter|(pass)?band)(name|code|no)?|.*id"
)
REMARK = re.compile(r".*(status|flags?|quality|notes?|comments?|remarks?|day)|units?|tz(cd)?|qc")
MACHINE_STATE = _words("state mode phase")

# A column with one of these names never holds values, even if another column gives the times.
ALWAYS_TIME = _words("time timestamp datetime date")
# A column with one of these names gives the times, if no column holds dates.
TIME = (*ALWAYS_TIME, *_words("ds step timestep timeidx"))
# A column with one of these names needs more evidence to give the times.
OFTEN_TIME = _words("start starttime t ts epoch seconds day month year")
PERHAPS_TIME = (*OFTEN_TIME, *_words("bjd btjd bkjd hjd mjd jd"))  # with kinds of Julian date
TIME_WITHIN_NAME = re.compile("time|^sec|^sample|^unix|^yyyymm|dat(e|um)$")

DAY_PARTS = (_words("year yyyy yy yr"), _words("month mo mm"), _words("day dd dy"))
TIME_OF_DAY_PARTS = (_words("hour hh hr"), _words("minute min mn mm"), _words("second sec ss"))

STEP_PREFIXES = ("", *_words("v t x f h att val value hour"))  # as in v1, v2, ...
CHANNEL_PREFIXES = _words("ch chan channel lead ai adc")  # as in ch1, ch2, ...

MONTHS = _words(
    "january february march april may june july august september october november december"
)
_WEEKDAYS = _words("monday tuesday wednesday thursday friday saturday sunday")
MONTHS_AND_WEEKDAYS = {name for word in (*MONTHS, *_WEEKDAYS) for name in (word, word[:3])}

# The cells of a row of units under a header, such as "(s)", "m/s" or "kPa", in lower case.
UNIT = re.compile(
    r"[(\[].*|\S{0,8}[/°%].{0,8}|\d+[sdn]|[mµuknhc]?([svawgm]|pa|hz|bar|wh)|[ck]|deg.{0,7}"
    r"|sec(onds?)?|volts?|[pr]pm|ts|rn|avg|smp|yr|mo|dy|hr|mn|utc|float\d*|double|string"
)

MAX_COMPARED_CHARACTERS = 100  # The rest of a longer name is ignored.


def folded(name: str) -> str:
    """Drop case, punctuation and a unit in brackets: "Time (s)" becomes "time"."""
    return re.sub(r"(?<=.)[(\[].*|[\W_]", "", name[:MAX_COMPARED_CHARACTERS].casefold())


def is_role_name(name: str) -> bool:
    """Say whether the name suggests a role: an id, a series, a label, a time or a value."""
    return folded(name) in ("id", *SERIES, *LABEL, *TIME, *PERHAPS_TIME, *VALUE)


def find_preferred(
    names: Sequence[str], positions: Iterable[int], preferred: Sequence[str]
) -> int | None:
    """Return the one of `positions` whose name comes first in `preferred`, or None.

    If several positions have that name, the leftmost wins.
    """
    by_name = {folded(names[position]): position for position in sorted(positions, reverse=True)}
    return next((by_name[name] for name in preferred if name in by_name), None)
