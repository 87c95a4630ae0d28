"""From the files to a Version: the manifest's runs, then a replay of the logs that it names."""

from xxhash import xxh3_128_hexdigest

from ..storage.folder import Folder
from ..storage.log import Log
from ..storage.manifest import Manifest
from ..summary._summarizer import Summarizer
from .catalog import Catalog
from .version import Version


def recover(
    folder: Folder,
    manifest: Manifest,
    kind: type[Catalog],
    summarizer: Summarizer,
    known: Version | None = None,
) -> Version:
    """Changes no file. Runs that `known` has open are shared, with the pages they have checked."""
    opened = {m.run.description.salt: m.run for m in known.runs} if known else {}
    runs = [
        entry.with_dead(opened.get(entry.description.salt) or entry.open(folder, summarizer))
        for entry in manifest.runs
    ]
    version = Version(kind(manifest.settings, summarizer, manifest.catalog), runs)
    if manifest.head and not manifest.catalog.identity:
        # Format version 1 has none. Readers, and the writer that will store it, must agree on one.
        version.catalog.identity = xxh3_128_hexdigest(manifest.head)
    for log in [Log.open(folder, entry) for entry in manifest.logs]:
        if version.memtables:
            version.freeze()
        version.replay(log)
    return version
