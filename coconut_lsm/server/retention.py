"""The option `--keep`, and the thread that expires whatever is older than that."""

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
from ..messages import Option, flag, input_error
from ..timestamps import TimeKind

_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_CENTURY = 36_525 * _SECONDS["d"]
_LONGEST_PAUSE_SECONDS = 60


@dataclass(frozen=True)
class Retention:
    """How long data is kept."""

    text: str  # As the user wrote it, such as "24h".
    seconds: float

    @classmethod
    def checked(cls, text: Any) -> "Retention":
        found = re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]{1,9})?)([smhdw])", str(text))
        seconds = float(found[1]) * _SECONDS[found[2]] if found else 0
        if not 1 <= seconds <= _CENTURY:
            raise input_error(
                Option("keep"),
                f" is {inputs.shown(text)}. Give from a second to a century, as a number "
                "and one of s, m (minutes), h, d and w, such as 24h.",
            )
        return cls(text, seconds)

    def require_dates(self, kind: TimeKind) -> None:
        if kind == TimeKind.INTEGERS:
            # Clients read this too. They know the service as a command, so it names the flag.
            keep = flag("keep")
            raise InputError(
                f"{keep} {self.text} needs dates, and these times are integers. Use dates; or "
                f"serve without {keep}, and call POST /expire."
            )

    def missing_times_error(self, name: str) -> InputError:
        return InputError(
            f"the service keeps the last {self.text}, so the samples of {inputs.shown(name)} need "
            "a time. Give times, or start and rate."
        )

    @contextlib.contextmanager
    def expiring(self, index: Index | RecordingIndex) -> Iterator[None]:
        """Expire old data in a background thread, until the block ends."""
        self.require_dates(internal.view_of(index).time_kind)
        ended = threading.Event()
        thread = threading.Thread(target=self._expire_until, args=(index, ended), name="keep")
        thread.start()
        try:
            yield
        finally:
            ended.set()
            thread.join()

    def _expire_until(self, index: Index | RecordingIndex, ended: threading.Event) -> None:
        last_error = ""
        while True:
            try:
                index.expire(np.datetime64(time.time_ns() - int(self.seconds * 1e9), "ns"))
                last_error = ""
            except Exception as error:  # The next attempt may succeed.
                if repr(error) != last_error:  # An error that repeats is logged once.
                    last_error = repr(error)
                    logging.getLogger(__name__).error("Expiry failed: %s", last_error)
            if ended.wait(min(self.seconds / 10, _LONGEST_PAUSE_SECONDS)):
                return
