"""`--keep`: a thread that expires whatever is older than a length of time."""

import contextlib
import logging
import re
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import Index, RecordingIndex, inputs, internal
from ..errors import InputError
from ..timestamps import TimeKind

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_CENTURY = 36_525 * _SECONDS["d"]
_LONGEST_PAUSE = 60  # seconds


@dataclass(frozen=True)
class Keep:
    text: str
    seconds: float

    @classmethod
    def checked(cls, text: Any) -> "Keep":
        found = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]{1,9})?)([smhdw])", str(text))
        if not found or not 1 <= (seconds := float(found[1]) * _SECONDS[found[2]]) <= _CENTURY:
            raise InputError(
                f"--keep is {inputs.shown(text)}. Give from a second to a century, as a number "
                "and one of s, m (minutes), h, d and w, such as 24h."
            )
        return cls(text, seconds)

    def require_dates(self, clock: TimeKind) -> None:
        if clock == TimeKind.INTEGERS:
            raise InputError(
                f"--keep {self.text} goes by dates, and these times are integers. Use dates; or "
                "serve without --keep, and call POST /expire."
            )

    def undated(self, name: str) -> InputError:
        return InputError(
            f"the service keeps the last {self.text}, so the samples of {inputs.shown(name)} need "
            "a time. Give times, or start and rate."
        )

    @contextlib.contextmanager
    def expiring(self, index: Index | RecordingIndex) -> Iterator[None]:
        self.require_dates(internal.view_of(index).clock)
        ended = threading.Event()
        thread = threading.Thread(target=self._expire_until, args=(index, ended), name="keep")
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def _expire_until(self, index: Index | RecordingIndex, ended: threading.Event) -> None:
        said = ""
        while True:
            try:
                index.expire(np.datetime64(time.time_ns() - int(self.seconds * 1e9), "ns"))
                said = ""
            except Exception as error:  # the next turn may succeed
                if said != (said := repr(error)):
                    logging.getLogger(__name__).error("Expiry failed: %s", said)
            if ended.wait(min(self.seconds / 10, _LONGEST_PAUSE)):
                return
