"""Older formats. Logs and runs are read as they are, so only the manifest needs translating.

A writer stores the translation with its first change, by the usual atomic rename.
"""

from typing import Any

from ..kernels.layout import OFFSET_BITS


def upgraded(content: dict[str, Any], version: int) -> dict[str, Any]:
    """A manifest's JSON, as the current format has it."""
    return _from_version_1(content) if version < 2 else content


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """It stored no levels, so its runs start in level 0, and sink as merges become due."""
    for owner in (content, *content["runs"]):
        for log in owner.setdefault("logs", []):
            log["contents"]["tombstones"] = log["contents"].pop("kills")
    _cut_strips(content["runs"], {number for number, *_ in content.get("recordings", ())})
    counters = content.keys() & {"next_id", "next_sequence", "clock", "recordings"}
    content["catalog"] = {name: content.pop(name) for name in counters}
    return content


def _cut_strips(runs: list[dict[str, Any]], alive: set[int]) -> None:
    """Version 1 repeated samples at the start of a strip, and kept deleted recordings' strips."""
    ends: dict[int, int] = {}
    for run in runs:
        strips, kept = run["description"].get("strips", []), []
        for first, count, start in strips:
            if (number := first >> OFFSET_BITS) in alive:
                repeated = max(0, ends.get(number, first) - first)
                kept.append([first + repeated, count - repeated, start + repeated])
                ends[number] = first + count
        run["kept_strips"] = None if kept == strips else kept
