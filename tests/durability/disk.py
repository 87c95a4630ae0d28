"""A model of a disk, which knows what was synced and what a power cut may do to the rest.

An image is a folder's content: a dict from each name to bytes, or to another image.
"""

import shutil
from pathlib import PurePath


class File:
    def __init__(self, image=b""):
        self.durable = self.cached = image
        self.pending = []

    @staticmethod
    def changed(content, changes):
        """A change is (offset, bytes), or None to empty the file."""
        content = bytearray(content)
        for change in changes:
            if change is None:
                content.clear()
            else:
                offset, data = change
                content += bytes(max(0, offset - len(content)))
                content[offset : offset + len(data)] = data
        return bytes(content)

    def image(self, fate):
        if not fate:
            return self.cached
        return self.changed(self.durable, fate.writes(self.pending, len(self.cached)))


class Directory:
    def __init__(self, image=None):
        self.durable = self.cached = {
            name: Directory(inner) if isinstance(inner, dict) else File(inner)
            for name, inner in (image or {}).items()
        }
        self.pending = []

    @staticmethod
    def changed(entries, changes):
        """A change maps names to their new files, or to None. A rename is one change."""
        for change in changes:
            entries = entries | change
        return {name: node for name, node in entries.items() if node}

    def image(self, fate):
        entries = self.changed(self.durable, fate.names(self.pending)) if fate else self.cached
        return {name: node.image(fate) for name, node in entries.items()}


class Disk:
    """Follows a Recorder's trace. Syncs made at the site `without` do nothing."""

    def __init__(self, image=None):
        self._root, self._open, self.without = Directory(image), {}, None

    def image(self, fate=None):
        """What a power cut leaves; or with no fate, what a killed process leaves."""
        return self._root.image(fate)

    def follow(self, event):
        getattr(self, "_" + event[0])(*event[1:])

    def _find(self, path):
        node = self._root
        for name in PurePath(path).parts:
            node = node.cached[name]
        return node

    def _change(self, node, change):
        node.pending.append(change)
        node.cached = node.changed(node.cached, [change])

    def _name(self, path, node):
        self._change(self._find(PurePath(path).parent), {PurePath(path).name: node})

    def _reopen(self, path, file):
        if PurePath(path).name not in self._find(PurePath(path).parent).cached:
            self._name(path, File())
        self._open[file] = self._find(path)

    def _create(self, path, file):
        self._reopen(path, file)
        if self._open[file].cached:
            self._change(self._open[file], None)

    def _write(self, file, offset, data):
        self._change(self._open[file], (offset, data))

    def _sync(self, target, site):
        node = self._open[target] if isinstance(target, int) else self._find(target)
        if site != self.without:
            node.durable, node.pending = node.changed(node.durable, node.pending), []

    def _failed_sync(self, file):
        """As on Linux: the cache keeps the bytes, and no later sync writes them."""
        self._open[file].pending = []

    def _make_directory(self, path):
        self._name(path, Directory())

    def _remove(self, path):
        self._name(path, None)

    def _rename(self, old, new):
        change = {PurePath(old).name: None, PurePath(new).name: self._find(old)}
        self._change(self._find(PurePath(old).parent), change)

    def _progress(self, low, high):
        pass


class Keep:
    """A fate that keeps a slice of the unsynced changes to each folder, and to each file."""

    def __init__(self, names, writes):
        self.names = lambda pending: pending[names]
        self.writes = lambda pending, size: pending[writes]


NONE, ALL, LAST = slice(0), slice(None), slice(-1, None)
FORGET = Keep(NONE, NONE)
EXTREMES = [FORGET, Keep(ALL, NONE), Keep(LAST, LAST)]


class Tear:
    """A fate that keeps any changes and any parts of writes, and may grow a file by garbage."""

    def __init__(self, random):
        self._random = random

    def names(self, pending):
        return [change for change in pending if self._random.random() < 0.6]

    def writes(self, pending, size):
        random, kept = self._random, []
        for change in self.names(pending):
            if change and random.random() < 0.4:
                offset, data = change
                start, stop = sorted(random.randint(0, len(data)) for _ in range(2))
                kept.append((offset, data[:start]))
                change = (offset + stop, data[stop:] if random.random() < 0.5 else b"")
            kept.append(change)
        if any(change and change[0] + len(change[1]) == size for change in pending):
            kept.append((size, random.randbytes(random.choice([0, 0, 40]))))
        return kept


def lay_out(image, folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name, inner in image.items():
        if isinstance(inner, dict):
            lay_out(inner, folder / name)
        else:
            (folder / name).write_bytes(inner)


def image_of(folder):
    return {p.name: image_of(p) if p.is_dir() else p.read_bytes() for p in folder.iterdir()}
