"""Runs get details where they help, and the resident tier stays small."""

from unittest import mock

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.storage import details, fitted, manifest
from coconut_lsm.storage.folder import Folder
from tests import oracle
from tests.lsm.test_verify import add_one, assert_reported, forge, swap_ends

ROWS = 5000
KINDS = {
    "walk": lambda: oracle.walks(ROWS, 256),
    "band": lambda: oracle.banded(ROWS, 256, 0.05, 0.25),
    "noise": lambda: np.random.default_rng(0).standard_normal((ROWS, 256)),
}


@pytest.fixture(autouse=True)
def small_runs_count(monkeypatch):
    monkeypatch.setattr(fitted, "MIN_FITTED_ROWS", 1024)


def write(path, rows, **options):
    with coconut_lsm.open(path, rows.shape[-1], sync=False, **options) as index:
        index.add(rows)
    return coconut_lsm.open(path, read_only=True, threads=1)


@pytest.mark.parametrize(
    ("kind", "options", "detail_bytes"),
    [
        ("walk", {}, 32),
        ("walk", {"summary": "dft"}, 32),
        ("walk", {"normalize": False}, 16),
        ("walk", {"layout": "full"}, 32),
        ("walk", {"layout": "summary"}, None),
        ("band", {}, None),
        ("noise", {}, None),
    ],
    ids=str,
)
def test_details_go_where_they_help_and_the_tier_has_at_most_64_bytes_per_row(
    path, kind, options, detail_bytes
):
    with write(path, KINDS[kind](), **options) as index:
        columns = index._view().runs[0].run.columns
        assert (columns["details"].shape[1] if "details" in columns else None) == detail_bytes
        assert 16 + (detail_bytes or 0) < index.stats()["resident_bytes"] / ROWS <= 64
        index.verify()


def bases(index):
    return [live.run.columns["detail_basis"].tobytes() for live in index._view().runs]


def test_a_steady_stream_keeps_its_basis_through_merges_and_a_changed_one_gets_another(
    path, monkeypatch
):
    rows = oracle.walks(6 * 2000, 256)
    encode = mock.Mock(wraps=details.encode)
    monkeypatch.setattr(details, "encode", encode)
    with coconut_lsm.open(path, 256, sync=False) as index:
        for batch in np.split(rows, 6):
            index.delete(index.add(batch)[::50])
            index.flush()
        assert index.stats()["merges"] and len(set(bases(index))) == 1
        assert encode.call_count == index.stats()["flushes"]
        index.verify()
        ids = np.flatnonzero(np.arange(len(rows)) % 50)
        query = rows[7] + rows[8] / 2
        oracle.assert_exact(index.search(query, 5), rows[ids], query, 5, ids)

        index.add(rows[:2000] + 3 * oracle.banded(2000, 256, 0.4, 0.42))
        index.flush()
        assert len(set(bases(index))) == 2
        index.compact()
        assert len(bases(index)) == 1
        index.verify()


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("details", add_one((77, 3)), "details do not match"),
        ("details", add_one((ROWS - 1, 31)), "details do not match"),
        ("detail_basis", swap_ends, "does not begin with the summary's"),
        ("detail_basis", lambda basis: np.copyto(basis[-1], basis[-2]), "not orthonormal"),
        ("detail_widths", lambda widths: widths.fill(0), "not positive"),
    ],
)
def test_verify_finds_details_that_were_written_wrongly(path, name, change, fault):
    write(path, KINDS["walk"]()).close()
    forge(path, manifest.read(Folder(str(path))), name, change)
    assert_reported(path, fault)
