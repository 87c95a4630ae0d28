"""What is fixed when an index is created."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from .. import inputs
from ..errors import InputError
from ..kernels.layout import BLOCK
from ..messages import per_interface
from ..shape import Shape
from ..summary._summarizer import BASES, Summarizer

ANY_LENGTH = 0
OPENERS = {
    "series": "coconut_lsm.open()",
    "recordings": "coconut_lsm.open_recordings()",
    "tree": "CoconutTree.open()",
    "trie": "CoconutTrie.open()",
}


@dataclass(frozen=True)
class Settings:
    kind: str
    length: int  # ANY_LENGTH for recordings that have no index of windows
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
        # Windows have no sketch to stand between the summary and the samples, so theirs is finer.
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
        """The settings that mean something for this kind of index."""
        own = {"recordings": "stride", "tree": "fill_factor"}.get(self.kind)
        foreign = {"stride", "fill_factor"} - {own}
        return {n: _as_given(n, value) for n, value in self.as_dict().items() if n not in foreign}

    def options(self) -> Mapping[str, Any]:
        """The keywords that would create an index like this one."""
        options = self.shown()
        if options.pop("kind") != "series":
            del options["layout"]
        if self.kind in ("tree", "trie"):
            options["materialized"] = self.layout == "full"
        return MappingProxyType(options)

    def confirm(self, path: str, kind: str, asked: dict[str, Any]) -> None:
        """Raise unless what the caller asked for is what was stored."""
        if kind != self.kind:
            raise InputError(f"{path} is a {self.kind} index. Open it with {OPENERS[self.kind]}.")
        for name, value in asked.items():
            if value != (stored := getattr(self, name)):
                raise _disagreement(path, name, _as_given(name, stored), _as_given(name, value))


def _disagreement(path: str, name: str, stored: Any, asked: Any) -> InputError:
    def message(created_with: str, other: str, option: str) -> str:
        return (
            f"{path} was created with {created_with}, not {other}. Leave {option} out, or create "
            "another index."
        )

    flag = "--" + name.replace("_", "-")
    flags = f"{flag} {stored}", str(asked), flag
    if isinstance(stored, bool):
        switch = {True: flag, False: f"--no-{name}"}
        flags = switch[stored], switch[asked], switch[asked]
    in_python = message(f"{name}={stored!r}", repr(asked), name)
    return InputError(per_interface(python=in_python, command_line=message(*flags)))


def _as_given(name: str, value: Any) -> Any:
    return "any" if name == "length" and value == ANY_LENGTH else value


def checked(**options: Any) -> dict[str, Any]:
    """The settings that were given, each checked. None means not given."""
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
