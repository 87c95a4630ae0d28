"""What every route works with."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from .. import Index, RecordingIndex, internal
from .metrics import Metrics
from .retention import Keep
from .work import Work

_Handle = TypeVar("_Handle", bound=Index | RecordingIndex, covariant=True)


@dataclass
class Served(Generic[_Handle]):
    index: _Handle
    work: Work
    keep: Keep | None
    backups: str | None  # the folder that they go into
    metrics: Metrics = field(default_factory=Metrics)

    def __post_init__(self) -> None:
        self.stored = internal.view_of(self.index).settings
