"""Older formats. Logs and runs are read as they are, so only the manifest needs translating.

A writer stores the translation with its first change, by the usual atomic rename.
"""

from typing import Any


def upgraded(content: dict[str, Any], version: int) -> dict[str, Any]:
    """A manifest's JSON, as the current format has it."""
    return _from_version_1(content) if version < 2 else content


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """It stored no levels, so its runs start in level 0, and sink as merges become due."""
    for owner in (content, *content["runs"]):
        for log in owner.setdefault("logs", []):
            log["contents"]["tombstones"] = log["contents"].pop("kills")
    counters = content.keys() & {"next_id", "next_sequence", "clock", "recordings"}
    content["catalog"] = {name: content.pop(name) for name in counters}
    return content
