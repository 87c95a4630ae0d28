"""Channels, correlation and `skip_flat` on the static trees."""

import numpy as np
import pytest

from coconut_lsm import CoconutTree, CoconutTrie, InputError
from tests import oracle

ROWS = oracle.walks(3 * 400, 21).reshape(400, 3, 21)
ROWS[::9, 1] = 2
QUERY = oracle.walks(3, 21, seed=1)
VARIED = np.flatnonzero(~oracle.has_flat_channel(ROWS))

pytestmark = pytest.mark.parametrize("kind", [CoconutTree, CoconutTrie])


@pytest.fixture(params=["array", "file", "materialized file"])
def build(request, kind, tmp_path, path):
    """Builds from most of the rows, adds the rest, and opens the tree again."""

    def built(**options):
        np.save(file := tmp_path / "rows.npy", ROWS[:350])
        source, full = ROWS[:350] if request.param == "array" else file, " " in request.param
        with kind.build(source, path, full, 30, channels=3, **options) as tree:
            tree.add(ROWS[350:])
        return kind.open(path)

    return built


@pytest.mark.parametrize("normalize", [True, False])
def test_rows_of_several_channels_are_searched_exactly(build, normalize):
    with build(normalize=normalize) as tree:
        assert tree.settings["channels"] == 3 and len(tree) == len(ROWS)
        for dtw in (0, 3):
            hits = tree.search(QUERY, 7, dtw=dtw)
            oracle.assert_exact(hits, ROWS, QUERY, 7, normalize=normalize, dtw=dtw)
            assert (hits.correlations is None) == bool(dtw or not normalize)
        assert tree.search(ROWS[[4, 377]], leaves=2).ids.tolist() == [[4], [377]]
        tree.verify()


def test_correlation_is_pearsons_and_flat_rows_have_none(build):
    truth = oracle.correlations(ROWS, QUERY)
    with build() as tree:
        every = tree.search(QUERY, len(ROWS))
        np.testing.assert_allclose(every.correlations, truth[every.ids], atol=1e-9)
        varied = tree.search(QUERY, 150, skip_flat=True)
        oracle.assert_exact(varied, ROWS[VARIED], QUERY, 150, VARIED)
        for rank in range(0, 150, 13):
            hits = tree.search_within(QUERY, correlation=varied.correlations[rank])
            assert hits.ids.tolist() == varied.ids[: rank + 1].tolist()


@pytest.mark.parametrize("from_file", [False, True])
def test_other_channels_are_refused_and_create_nothing(kind, tmp_path, path, from_file):
    for rows, cause in [(ROWS[:, :2], "channels"), (ROWS.transpose(0, 2, 1), "transpose")]:
        np.save(file := tmp_path / "rows.npy", rows)
        with pytest.raises(InputError, match=cause):
            kind.build(file if from_file else rows, path, channels=3)
        assert not path.exists()


def test_correlation_needs_normalising(kind, path):
    tree = kind.build(ROWS, path, channels=3, normalize=False)
    with tree, pytest.raises(InputError, match=r"normalises.*radius"):
        tree.search_within(QUERY, correlation=0.5)
