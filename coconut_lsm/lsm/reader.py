"""A read-only handle's way of following the writer, which may be in another process."""

import errno

from ..storage import files, manifest
from ..storage.folder import Folder
from ..storage.manifest import Manifest
from ..storage.settings import Settings
from ..summary._summarizer import Summarizer
from . import recovery
from .catalog import Catalog
from .version import Version


class Reader:
    """Reads what the files hold beyond a version. It changes no file, and is not thread-safe."""

    def __init__(
        self, folder: Folder, kind: type[Catalog], settings: Settings, summarizer: Summarizer
    ) -> None:
        self._folder = folder
        self._kind = kind
        self._settings = settings
        self._summarizer = summarizer
        self._manifest: Manifest | None = None  # the one that the latest version came from
        self._synced_manifest = b""  # the head of the last manifest that `sync` made durable
        self._synced_log_size = 0

    def catch_up(self, version: Version | None) -> Version:
        """Bring a version up to date. If the manifest has changed, the result is a new version.

        `version` must be the result of the last call that returned, or None to start afresh.
        """

        def read(content: Manifest) -> Version:
            is_unchanged = content is self._manifest
            self._manifest = None  # If this attempt fails partway, the next starts afresh.
            if version and is_unchanged:
                current = version
                if current.memtables:
                    current.catch_up(current.memtables[-1].log.size)
            else:
                recovery.require_settings(self._folder, content, self._settings)
                current = recovery.recover(
                    self._folder, content, self._kind, self._summarizer, version
                )
            self._manifest = content
            return current

        return manifest.consistently(self._folder, read, self._manifest)

    def sync(self, version: Version) -> None:
        """Make the version that `catch_up` has just returned durable.

        The writer may not have synced it yet, and with `sync=False` will not do so.
        """
        assert self._manifest
        log = version.memtables[-1].log if version.memtables else None
        has_new_manifest = self._manifest.head != self._synced_manifest
        paths = [self._folder.path] if has_new_manifest else []
        if log and (has_new_manifest or log.size != self._synced_log_size):
            paths += [log.path] if log.synced_offset() < log.size else []
        for path in paths:
            try:
                files.system.sync_directory(path)  # It takes files too, without the right to write.
            except OSError as error:
                # A log is removed only once flushed, and a read-only disk has nothing to lose.
                if error.errno not in (errno.ENOENT, errno.EROFS, errno.EINVAL):
                    raise
        self._synced_manifest, self._synced_log_size = self._manifest.head, log.size if log else 0
