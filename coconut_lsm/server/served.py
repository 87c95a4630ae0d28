"""The state that all routes share."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

from .. import Index, RecordingIndex, internal
from .metrics import Metrics
from .retention import Retention
from .work import Work

_Handle = TypeVar("_Handle", bound=Index | RecordingIndex, covariant=True)


@dataclass
class Served(Generic[_Handle]):
    index: _Handle
    work: Work
    retention: Retention | None
    backups: str | None  # The folder that backups go into.
    metrics: Metrics = field(default_factory=Metrics)

    def __post_init__(self) -> None:
        self.settings = internal.view_of(self.index).settings
