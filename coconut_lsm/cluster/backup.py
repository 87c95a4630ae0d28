"""Backing up a sharded index. Each shard copies itself, and one rename then publishes them all."""

import contextlib
import functools
import os
import shutil
import uuid
from dataclasses import dataclass

from .. import inputs
from ..errors import CoconutError, InputError, StorageError
from ..internal import Folder, files
from . import catalog
from .lease import Lease
from .shard import Shard


def backup(lease: Lease, target: str) -> None:
    """Copy the index to `target`. No write may run meanwhile, or the shards would not agree."""
    new_catalog = catalog.Catalog(lease.settings, lease.shards, catalog.new_owner())
    copy: PendingBackup = lease.on_any_worker(PendingBackup.begin, lease.path, target, new_catalog)
    try:
        lease.on_shards({n: functools.partial(copy.copy_shard, n) for n in range(lease.shards)})
        lease.on_any_worker(copy.finish)
    except BaseException:
        with contextlib.suppress(CoconutError):  # If this fails, the next such backup removes it.
            lease.on_any_worker(copy.remove)
        raise


@dataclass(frozen=True)
class PendingBackup:
    """The steps of one backup. They run on workers, and Dask may run each of them twice.

    The shards are copied into the folder `partial`, which is then renamed to `target`. That folder
    has a new name in each backup, so that a late task of an earlier backup cannot add to it.
    """

    partial: str
    target: str
    new_catalog: catalog.Catalog

    @classmethod
    def begin(cls, source: str, target: str, new_catalog: catalog.Catalog) -> "PendingBackup":
        """Create the partial folder, and remove any that earlier attempts left behind."""
        real_target = os.path.realpath(inputs.backup_path(target, source))
        if Folder(target).names():
            raise InputError(f"{target} already holds files. Choose a new or empty folder.")
        parent = Folder(os.path.dirname(real_target))
        prefix = f".{os.path.basename(real_target)}.partial-"
        for name in parent.names():
            if name.startswith(prefix):
                shutil.rmtree(parent.file(name), ignore_errors=True)
        partial = Folder(parent.file(prefix + uuid.uuid4().hex))
        partial.make()
        return cls(partial.path, real_target, new_catalog)

    def copy_shard(self, number: int, shard: Shard) -> None:
        path = catalog.shard_path(self.partial, number)
        # A shard's copy appears atomically, so if it exists, it is complete.
        if os.path.isdir(self.partial) and not os.path.isdir(path):
            shard.index.backup(path)

    def finish(self) -> None:
        if not self._is_published():
            paths = (catalog.shard_path(self.partial, n) for n in range(self.new_catalog.shards))
            if not all(Folder(path).holds_index() for path in paths):
                raise StorageError(
                    f"{self.partial} lacks shards that were copied there. Every worker must share "
                    f"the folder that holds {self.target}, and no other backup may go to it."
                )
            catalog.write(Folder(self.partial), self.new_catalog)
            files.system.rename(self.partial, self.target)
        files.system.sync_directory(os.path.dirname(self.target))

    def _is_published(self) -> bool:
        has_catalog = catalog.NAME in Folder(self.target).names()
        return has_catalog and catalog.read(self.target) == self.new_catalog

    def remove(self) -> None:
        shutil.rmtree(self.partial, ignore_errors=True)
