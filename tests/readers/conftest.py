import re

import numpy as np
import pytest

from coconut_lsm.errors import InputError
from coconut_lsm.messages import for_command_line
from coconut_lsm.readers import Batch, read
from coconut_lsm.readers.formats.delimited import sample
from coconut_lsm.readers.source import text


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def save(content, name="data.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture(scope="session")
def series():
    """Read a whole file of series as one batch."""

    def whole(path, **options):
        batches = list(read(path, **options))
        assert all(batch.recording is None for batch in batches)

        def joined(field):
            parts = [getattr(batch, field) for batch in batches]
            return None if parts[0] is None else np.concatenate(parts)

        labels = [label for batch in batches for label in batch.labels or ()]
        return Batch(
            joined("values"), labels=labels or None, times=joined("times"), ids=joined("ids")
        )

    return whole


@pytest.fixture(scope="session")
def signals():
    """Read a whole file of recordings, by name."""

    def whole(path, **options):
        pieces = {}
        for batch in read(path, **options):
            assert batch.values.ndim == 1
            pieces.setdefault(batch.recording, []).append(batch.values)
        return {name: np.concatenate(parts) for name, parts in pieces.items()}

    return whole


@pytest.fixture(scope="session")
def refusal():
    """Give the message with which a file is refused, as the command line spells it."""

    def message(path, **options):
        with pytest.raises(InputError) as caught:
            list(read(path, **options))
        assert not re.search(r"(?<![\w-])--[a-z]", str(caught.value))
        return for_command_line(caught.value)

    return message


@pytest.fixture
def small_blocks(monkeypatch):
    """Make a few lines of text cross blocks, and run on past the sample."""
    monkeypatch.setattr(text, "BLOCK_BYTES", 64)
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 8)
