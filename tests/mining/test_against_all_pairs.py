"""Random series and recordings, with gaps, flat stretches, spikes and ties, against the oracle."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coconut_lsm
from tests.conftest import SOAK
from tests.mining.all_pairs import AllPairs, assert_close
from tests.mining.conftest import GIVING_WAY, METHODS, only

EXAMPLES = settings(max_examples=1000 if SOAK else 20)
SEEDS, CHANNELS = st.integers(0, 2**32), st.sampled_from([1, 1, 2, 3])
FEATURES = st.sets(st.sampled_from(["gap", "flat", "dead", "copy", "spike", "level", "few"]))


def signal(random, channels, size, features):
    values = random.standard_normal((channels, size)).cumsum(axis=1)
    values = random.integers(0, 2, values.shape).astype(float) if "few" in features else values
    for feature in sorted(features) * 2:
        start, other = random.integers(size, size=2)
        count = min(random.integers(1, 30), size - max(start, other))
        part = np.s_[start : start + count]
        if feature == "copy":
            values[:, part] = values[:, other : other + count].copy()
        elif feature in ("flat", "dead"):
            values[: 1 if feature == "dead" else None, part] = random.integers(3)
        elif feature in ("gap", "spike"):
            values[-1, start] = np.nan if feature == "gap" else 1e12
        elif feature == "level":
            values[:, start:] += 1e9
    return values


def check(index, oracle, k, rows_of, **options):
    """Returns the answers, to be compared bit by bit with those of other methods."""
    whole = index.neighbors(len(oracle.table), **options)
    oracle.check_neighbors(rows_of(whole), whole.distances, len(oracle.table))
    hits = index.neighbors(k, **options)
    assert np.array_equal(hits.ids, whole.ids[:, :k])
    assert np.array_equal(hits.distances, whole.distances[:, :k])

    discords, motifs = index.discords(k, **options), index.motifs(k, **options)
    oracle.check_discords(rows_of(discords.first), rows_of(discords.second), discords.distances, k)
    ends = rows_of(motifs.first), rows_of(motifs.second)
    nearest = oracle.nearest_varied(rows_of(whole), whole.distances)
    assert list(zip(*ends, strict=True)) == oracle.motifs(k, nearest)
    assert_close(motifs.distances, oracle.table[ends])
    results = hits, discords.first, discords.second, motifs.first, motifs.second
    return [(one.ids.tolist(), one.distances.tolist()) for one in results]


@EXAMPLES
@given(SEEDS, CHANNELS, FEATURES, st.integers(2, 20), st.integers(1, 6), st.booleans())
def test_series(seed, channels, features, length, k, normalize):
    random = np.random.default_rng(seed)
    rows = np.array([signal(random, channels, length, features - {"gap"}) for _ in range(20)])
    fresh = random.standard_normal((random.integers(40), channels, length))
    rows = random.permutation([*rows[random.integers(20, size=25)], *fresh])
    ids = random.permutation(np.append(np.arange(-5, len(rows) - 7), [-(2**63), 2**63 - 1]))
    with coconut_lsm.open(None, length, channels=channels, normalize=normalize) as index:
        index.add(rows[::-1][:20], ids[:20])  # to be replaced
        index.flush()
        index.add(rows[3:], ids[3:])
        index.delete(ids[:3])
        order = 3 + ids[3:].argsort()
        oracle = AllPairs.of_series(rows[order], normalize)
        check(index, oracle, k, lambda hits: ids[order].searchsorted(hits.ids))


@EXAMPLES
@given(SEEDS, CHANNELS, FEATURES, st.integers(2, 20), st.integers(1, 6), st.booleans())
def test_recordings(seed, channels, features, length, k, normalize):
    random = np.random.default_rng(seed)
    sizes = [random.integers(70, 110), *random.integers(1, 50, random.integers(3))]
    signals = {str(n): signal(random, channels, size, features) for n, size in enumerate(sizes)}
    stride, exclusion = random.choice([1, 1, 1, 2, 7]), random.choice([0, 1, length // 4, 15])
    oracle = AllPairs.of_recordings(signals.values(), length, exclusion, normalize, stride)
    counts = np.maximum(0, np.array(sizes) - length + 1)
    firsts = dict(zip(signals, np.cumsum(counts) - counts, strict=True)) | {None: 0}

    def rows_of(hits):
        return np.vectorize(firsts.get, [int])(hits.recordings) + hits.offsets

    stored = [length, length, "any", 5][random.integers(4)]
    created = {"channels": channels, "normalize": normalize, "stride": stride}
    with coconut_lsm.open_recordings(None, stored, **created) as index:
        index.append("left out", signals["0"])
        index.append("0", signals["0"][:, :40])
        index.flush()
        index.append_many(signals | {"0": signals["0"][:, 40:]})
        options = {"length": length, "exclusion": exclusion, "among": list(signals)[::-1]}
        answers = []
        for method in (*METHODS, GIVING_WAY):
            with only(method):
                if np.isinf(oracle.table).all():
                    with pytest.raises(coconut_lsm.InputError, match="shorter length="):
                        index.neighbors(**options)
                    return
                answers.append(check(index, oracle, k, rows_of, **options))
        assert answers[0] == answers[1] == answers[2]
