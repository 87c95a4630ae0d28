"""Which writes an index has had, in a form that shows when a copy and its original diverge."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..search.view import View

MOST_EPOCHS = 32
UNKNOWN_EPOCH = "0" * 16

# An epoch is the writes of one writer, from its open to its close. It is stored as their first
# sequence number and a random token.
# A restored backup uses sequence numbers again, but never under the same token.
Epochs = Sequence[Sequence[Any]]


class History(NamedTuple):
    identity: str
    epochs: Epochs  # the latest MOST_EPOCHS, from oldest to newest
    next_sequence: int

    def epoch_before(self, sequence: int) -> str:
        """Give the token of the epoch that made the write before this sequence number."""
        return next((token for at, token in reversed(self.epochs) if at < sequence), UNKNOWN_EPOCH)

    def includes(self, sequence: int, epoch: str) -> bool:
        """Tell whether the index has every write before `sequence`, the last one from `epoch`."""
        known = self.epoch_before(sequence)
        return sequence <= self.next_sequence and known in (epoch, UNKNOWN_EPOCH)

    def with_new_epoch(self) -> Epochs:
        written = [epoch for epoch in self.epochs if epoch[0] < self.next_sequence]
        return [*written, (self.next_sequence, os.urandom(8).hex())][-MOST_EPOCHS:]


class State(NamedTuple):
    """A view, and the history of the writes that led to it."""

    view: View
    history: History
