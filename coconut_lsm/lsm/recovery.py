"""Recovery: building a version from the files of an index."""

from xxhash import xxh3_128_hexdigest

from ..storage.folder import Folder
from ..storage.log import Log
from ..storage.manifest import Manifest
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer
from .catalog import Catalog
from .version import Version


def require_settings(folder: Folder, manifest: Manifest, expected: Settings) -> None:
    """Raise if another process has put an index with different settings at this path."""
    manifest.settings.confirm(folder.path, expected.kind, expected.as_dict())


def recover(
    folder: Folder,
    manifest: Manifest,
    kind: type[Catalog],
    summarizer: Summarizer,
    previous: Version | None = None,
) -> Version:
    """Open the runs that a manifest names, and replay its logs. This changes no file.

    Runs that `previous` has open are reused, so that their pages need not be checked again.
    """
    previous_runs = previous.stored_runs() if previous else []
    opened = {live.run.description.salt: live.run for live in previous_runs}
    runs = [
        entry.with_dead(opened.get(entry.description.salt) or entry.open(folder, summarizer))
        for entry in manifest.runs
    ]
    version = Version(kind(manifest.settings, summarizer, manifest.catalog), runs)
    if manifest.head and not manifest.catalog.identity:
        # Format version 1 stores no identity. Every handle must derive the same one.
        version.catalog.identity = xxh3_128_hexdigest(manifest.head)
    for log in [Log.open(folder, entry) for entry in manifest.logs]:
        if version.memtables:
            version.freeze()
        version.replay(log)
    return version
