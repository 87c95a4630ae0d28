"""Saving the version as the manifest, for the writer and for its background threads."""

import threading

from ..storage import manifest
from ..storage.folder import Folder
from .lifecycle import Lifecycle
from .version import Version


class ManifestWriter:
    """Saves one manifest at a time, so that an older one never replaces a newer one."""

    def __init__(self, folder: Folder, version: Version, lifecycle: Lifecycle) -> None:
        self._folder = folder
        self._version = version
        self._lifecycle = lifecycle
        self._lock = threading.Lock()

    def save(self) -> None:
        with self._lock:
            files = self._version.files()
            # A failure may have left the version half changed, and that must never be stored.
            self._lifecycle.stop_if_failed()
            content = files.manifest()
            if files.active_log:
                # The runs' dead rows reflect this log's tombstones, so it must be durable first.
                files.active_log.sync(content.logs[-1].size)
            manifest.commit(self._folder, content)
            if files.has_unsaved_load:
                self._version.mark_load_saved()
