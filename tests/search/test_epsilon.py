"""`epsilon` keeps its guarantee on every kind of index, and saves work."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coconut_lsm
from coconut_lsm import InputError, kernels
from coconut_lsm.storage import fitted
from tests import oracle
from tests.conftest import SOAK

ROWS = np.r_[oracle.walks(2500, 32), oracle.banded(1500, 32, 0.1, 0.3), np.ones((200, 32), "f4")]
SIGNAL = oracle.walks(1, 4000, 2)[0]
KINDS = ["sketch", "summary", "raw", "tree", "trie", "recording"]


@pytest.fixture(scope="module", params=kernels.available())
def indexes(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("epsilon")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COCONUT_KERNELS", request.param)
        patch.setattr(fitted, "MIN_FITTED_ROWS", 1024)
        made = {
            "sketch": coconut_lsm.open(None, 32),
            "summary": coconut_lsm.open(None, 32, layout="summary"),
            "raw": coconut_lsm.open(None, 32, normalize=False),
        }
        for index in made.values():
            index.load(ROWS[:3000])
            index.add(ROWS[3000:])
        made["tree"] = coconut_lsm.CoconutTree.build(ROWS, folder / "tree")
        made["trie"] = coconut_lsm.CoconutTrie.build(ROWS, folder / "trie")
        made["recording"] = coconut_lsm.open_recordings(None, 32)
        made["recording"].append("one", SIGNAL)
    yield made
    for index in made.values():
        index.close()


def greedy(distances, exclusion, k):
    left, taken = distances.copy(), []
    for _ in range(k):
        taken.append(left[at := left.argmin()])
        left[max(0, at - exclusion) : at + exclusion + 1] = np.inf
    return np.array(taken)


@settings(max_examples=600 if SOAK else 30)
@given(
    kind=st.sampled_from(KINDS),
    epsilon=st.sampled_from([0.01, 0.2, 1, 3, 1000]),
    k=st.sampled_from([1, 4, 30]),
    dtw=st.sampled_from([0, 0, 2]),
    seed=st.integers(0, 999),
)
def test_each_distance_is_true_and_within_the_guarantee(indexes, kind, epsilon, k, dtw, seed):
    query = oracle.walks(1, 32, 10 + seed)[0] / (1 + seed % 5) + ROWS[seed * 4] * (seed % 2)
    rows = oracle.windows(SIGNAL, 32)[1] if kind == "recording" else ROWS
    truth = oracle.distances(rows, query, kind != "raw", dtw)
    hits = indexes[kind].search(query, k, dtw=dtw, epsilon=epsilon)
    places, exclusion = (hits.offsets, 8) if kind == "recording" else (hits.ids, 0)
    assert len(places) == k and (np.diff(np.sort(places)) > exclusion).all()
    np.testing.assert_allclose(hits.distances, truth[places], 1e-9, 1e-7)
    assert (np.diff(hits.distances) >= 0).all()
    assert (hits.distances <= (1 + epsilon) * greedy(truth, exclusion, k) + 1e-7).all()


@pytest.mark.parametrize("dtw", [0, 2])
def test_it_visits_fewer_leaves_and_zero_is_exact(indexes, dtw):
    index, queries = indexes["summary"], oracle.walks(6, 32, 5)
    exact, rough = (index.search(queries, 5, dtw=dtw, epsilon=e) for e in (0.0, 2))
    oracle.assert_same(exact, index.search(queries, 5, dtw=dtw))
    assert rough.stats["leaves_visited"] < 0.9 * exact.stats["leaves_visited"]


@pytest.mark.parametrize("epsilon", [-0.1, np.nan, np.inf, "1", True, None, [1]], ids=repr)
def test_a_bad_epsilon_is_refused(epsilon):
    with coconut_lsm.open(None, 4) as index:
        with pytest.raises(InputError, match="epsilon must be a number from 0 to 1000"):
            index.search([1, 2, 3, 4], epsilon=epsilon)
        with pytest.raises(InputError, match="either epsilon or leaves"):
            index.search([1, 2, 3, 4], epsilon=1, leaves=2)
