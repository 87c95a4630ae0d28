"""The settings that are fixed when an index is created."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from .. import inputs
from ..errors import InputError
from ..kernels.layout import BLOCK
from ..messages import Option, input_error, per_interface
from ..shape import Shape
from ..summary._summarizer import BASES, Summarizer

ANY_LENGTH = 0
# Each of these settings means something for only one kind of index.
_KIND_OF_SETTING = {"stride": "recordings", "fill_factor": "tree"}
OPENERS = {
    "series": "coconut_lsm.open()",
    "recordings": "coconut_lsm.open_recordings()",
    "tree": "CoconutTree.open()",
    "trie": "CoconutTrie.open()",
}


@dataclass(frozen=True)
class Settings:
    """The stored settings. The names of the fields are keys in the manifest, logs and runs."""

    kind: str
    length: int  # This is ANY_LENGTH for recordings that have no index of windows.
    normalize: bool = True
    layout: str = "sketch"
    summary: str = "sax"
    segments: int = 16
    leaf_size: int = BLOCK
    stride: int = 1
    fill_factor: float = 1.0
    channels: int = 1

    def __post_init__(self) -> None:
        if self.length * self.channels > inputs.MAX_POINTS:
            raise InputError(
                f"{self.channels} channels of length {self.length:,} are more than the "
                f"{inputs.MAX_POINTS:,} points that a row may have. Use a shorter length."
            )

    @classmethod
    def new(cls, kind: str, asked: dict[str, Any]) -> "Settings":
        """Return the settings of a new index, with defaults for those that were not asked for."""
        # Windows have no sketch to prune with after the summary, so they get a finer summary.
        defaults = {"layout": "summary", "segments": 32} if kind == "recordings" else {}
        return cls(kind, **{**defaults, **asked})

    @property
    def shape(self) -> Shape:
        return Shape(self.length, self.channels)

    def summarizer(self, threads: int) -> Summarizer:
        return Summarizer(self.as_dict(), threads)

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def shown(self) -> dict[str, Any]:
        """Return the settings that apply to this kind of index, as a user would give them."""
        return {
            name: _as_given(name, value)
            for name, value in self.as_dict().items()
            if _KIND_OF_SETTING.get(name, self.kind) == self.kind
        }

    def options(self) -> Mapping[str, Any]:
        """Return the keywords that would create an index like this one."""
        options = self.shown()
        if options.pop("kind") != "series":
            del options["layout"]
        if self.kind in ("tree", "trie"):
            options["materialized"] = self.layout == "full"
        return MappingProxyType(options)

    def confirm(self, path: str, kind: str, asked: dict[str, Any]) -> None:
        """Raise InputError unless the kind and the settings asked for match the stored ones."""
        if kind != self.kind:
            raise InputError(f"{path} is a {self.kind} index. Open it with {OPENERS[self.kind]}.")
        for name, value in asked.items():
            stored = getattr(self, name)
            if value != stored:
                raise _mismatch(path, name, _as_given(name, stored), _as_given(name, value))


def _mismatch(path: str, name: str, stored: Any, asked: Any) -> InputError:
    stored_option = Option(name, stored)
    if isinstance(asked, bool):
        # A switch such as --no-normalize is both the value that was asked for and the flag to drop.
        asked_flag = dropped_flag = Option(name, asked).as_flag()
    else:
        asked_flag = str(asked)
        dropped_flag = Option(name).as_flag()
    return input_error(
        f"{path} was created with ",
        per_interface(python=f"{name}={stored!r}", command_line=stored_option.as_flag()),
        ", not ",
        per_interface(python=repr(asked), command_line=asked_flag),
        ". Leave ",
        per_interface(python=name, command_line=dropped_flag),
        " out, or create another index.",
    )


def _as_given(name: str, value: Any) -> Any:
    return "any" if name == "length" and value == ANY_LENGTH else value


def checked(**options: Any) -> dict[str, Any]:
    """Check each setting that is not None, and return those settings."""
    checks: dict[str, Any] = {
        "length": lambda name, value: inputs.whole(name, value, 2, inputs.MAX_LENGTH),
        "channels": lambda name, value: inputs.whole(name, value, 1, inputs.MAX_CHANNELS),
        "normalize": inputs.flag,
        "layout": lambda name, value: inputs.choice(name, value, ("summary", "sketch", "full")),
        "summary": lambda name, value: inputs.choice(name, value, BASES),
        "segments": lambda name, value: inputs.whole(name, value, 1, 64),
        "leaf_size": lambda name, value: inputs.whole(name, value, 1, 2**31),
        "stride": lambda name, value: inputs.whole(name, value, 1, 2**31),
    }
    return {name: checks[name](name, value) for name, value in options.items() if value is not None}
