"""Translating the manifest of an older format. Old logs and runs are read as they are.

A writer stores the translated manifest with its first change, by the usual atomic rename.
"""

from typing import Any

from ..kernels.layout import OFFSET_BITS


def upgraded(content: dict[str, Any], version: int) -> dict[str, Any]:
    """Return a manifest's JSON in the current format. `content` may be modified.

    A manifest of version 2 needs no translation, since version 3 only adds optional parts.
    """
    return _from_version_1(content) if version < 2 else content


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Translate version 1. It had no levels, so its runs stay in level 0 until they are merged."""
    for owner in (content, *content["runs"]):
        for log in owner.setdefault("logs", []):
            log["contents"]["tombstones"] = log["contents"].pop("kills")
    live_recordings = {number for number, *_ in content.get("recordings", ())}
    _trim_extents(content["runs"], live_recordings)
    counters = content.keys() & {"next_id", "next_sequence", "clock", "recordings"}
    content["catalog"] = {name: content.pop(name) for name in counters}
    return content


def _trim_extents(runs: list[dict[str, Any]], live_recordings: set[int]) -> None:
    """Set each run's "kept_strips" to leave out the samples that the current format would not hold.

    In version 1, an extent began by repeating the last samples of the previous extent, and the
    extents of deleted recordings stayed.
    """
    ends: dict[int, int] = {}  # For each recording, the id after its last sample so far.
    for run in runs:
        extents = run["description"].get("strips", [])
        kept = []
        for first_id, count, start in extents:
            recording = first_id >> OFFSET_BITS
            if recording in live_recordings:
                repeated = max(0, ends.get(recording, first_id) - first_id)
                kept.append([first_id + repeated, count - repeated, start + repeated])
                ends[recording] = first_id + count
        run["kept_strips"] = None if kept == extents else kept
