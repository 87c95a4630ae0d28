"""Recordings that similar libraries get wrong, and mistakes that must change nothing."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import coconut_lsm
from coconut_lsm import InputError
from tests import oracle
from tests.stages import stages

NOISE = np.random.default_rng(0).standard_normal(12_000)
START, TICK = np.datetime64("2024-03-01T12:00", "ns"), np.timedelta64(10, "ms")
YEAR = 365 * 86_400 * 100  # samples


@pytest.fixture(params=[64, "any"])
def signals(request, path):
    with coconut_lsm.open_recordings(path, request.param, sync=False) as index:
        yield index


def offsets_of_all_windows(index, length):
    return sorted(index.search_within(NOISE[:length], np.inf, exclusion=0).offsets)


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


@pytest.mark.parametrize("lazy", [False, True])
def test_masked_samples_are_a_gap_and_are_never_stored(path, lazy):
    hidden, values = np.arange(50) // 10 == 2, NOISE[:50].copy()
    values[hidden] = 123456.789
    masked = np.ma.array(values, mask=hidden)
    with coconut_lsm.open_recordings(path, 8) as index:
        index.append("a", da.from_array(masked, chunks=16) if lazy else masked)
        for _ in stages(index):
            assert len(index) == 26
            assert offsets_of_all_windows(index, 8) == [*range(13), *range(30, 43)]
            assert_array_equal(index.get("a"), masked.filled(np.nan))
            stored = b"".join(contents(path).values())
            assert values[0].tobytes() in stored and values[20].tobytes() not in stored


@pytest.mark.parametrize("length", [256, "any"])
def test_a_stretch_of_zeros_does_not_outrank_a_weak_match(path, length):
    query, other = oracle.znorm(NOISE[-512:].reshape(2, 256))
    other = oracle.znorm(other - query * (query @ other) / 256)
    samples = NOISE[:9000].copy()
    samples[1000:5000], samples[7000:7256] = 0, 0.36 * query + np.sqrt(1 - 0.36**2) * other
    with coconut_lsm.open_recordings(path, length, sync=False) as index:
        index.append("a", samples)
        for _ in stages(index):
            hits = index.search_within(query, correlation=0.35)
            assert hits.offsets.tolist() == [7000] and hits.correlations == pytest.approx([0.36])
            assert index.search(query, skip_flat=True).offsets.tolist() == [7000]
            flat = index.search(query)
            assert flat.offsets.tolist() == [1000] and np.isnan(flat.correlations).all()


def test_a_later_start_leaves_a_gap_that_no_window_spans(signals):
    signals.append("a", NOISE[:2000], start=START, rate=100)
    signals.append("a", NOISE[4000:6000], start=START + 4000 * TICK)
    for index in stages(signals):
        assert index.get("a", 5000, 5001).tolist() == [NOISE[5000]]
        assert np.isnan(index.get("a", 2000, 4000)).all()
        for length in (64, 100):
            hits = index.search(NOISE[5000:][:length])
            assert hits.offsets.tolist() == [5000] and hits.times[0] == START + 5000 * TICK
            whole = [*range(2001 - length), *range(4000, 6001 - length)]
            assert offsets_of_all_windows(index, length) == whole


def test_samples_that_are_sent_again_are_stored_once(signals):
    for index in stages(signals):
        index.append("a", NOISE[:2000], start=START, rate=100)
        index.append("a", NOISE[1500:4000], start=START + 1500 * TICK, rate=100)
        assert index.recordings() == {"a": 4000} and index.stats()["samples"] == 4000
        assert_array_equal(index.get("a"), NOISE[:4000])
        assert index.search_within(NOISE[1700:1764], correlation=0.9).offsets.tolist() == [1700]


def test_a_gap_of_a_year_takes_no_space(signals):
    with coconut_lsm.open_recordings(None, **signals.settings) as unbroken:
        for index, later in [(signals, YEAR), (unbroken, 2000)]:
            index.append("a", NOISE[:2000], start=START, rate=100)
            index.append("a", NOISE[2000:4000], start=START + later * TICK)
        for index, other in zip(stages(signals), stages(unbroken), strict=True):
            assert index.stats()["disk_bytes"] <= other.stats()["disk_bytes"] + 1000
            assert index.recordings() == {"a": YEAR + 2000}
            hits = index.search(NOISE[2100:2170])
            assert hits.offsets.tolist() == [YEAR + 100] and hits.stats["samples_scanned"] < 8000
            assert hits.times[0] == START + (YEAR + 100) * TICK


@pytest.mark.parametrize("length", [3, 64, 65, 1000])
def test_a_spike_does_not_spoil_the_quiet_after_it(signals, length):
    samples = np.append(1e12, 1e-3 * NOISE[:3000])
    signals.append("a", samples)
    query = samples[5:][:length] + 1e-4 * NOISE[-length:]
    offsets, rows = oracle.windows(samples, length)
    truth = oracle.distances(rows, query)
    for index in stages(signals):
        for k in (5, len(rows)):
            hits = index.search(query, k, exclusion=0)
            oracle.assert_nearest(hits.offsets, hits.distances, offsets, truth, k)


THREE = NOISE[:300].reshape(3, 100)
QUERY = THREE[:, :20]


@pytest.fixture(scope="module", params=[20, "any"])
def station(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("station") / "index"
    with coconut_lsm.open_recordings(path, request.param, channels=3) as index:
        index.append("a", THREE, start=START, rate=100)
        index.append("a", THREE, start=START + YEAR * TICK)
        index.append("dated", THREE, times=START)
        yield index, path


@pytest.mark.parametrize(
    ("method", "arguments", "options", "cause"),
    [
        ("append", ["new", THREE[:2]], {}, r"\(2, 100\).*3 channels"),
        ("append", ["a", THREE[0]], {}, r"\(100,\).*3 channels"),
        ("append", ["a", THREE.T], {}, r"pass its \.T"),
        ("append_many", [{"a": THREE, "new": THREE[:2]}], {}, "3 channels"),
        ("append_many", [{"a": THREE, "new": THREE * np.inf}], {}, "infinity.*'new'"),
        ("append_many", [{"new": THREE, "a": THREE}], {"rate": 50}, "50 Hz.*100 Hz"),
        ("append_many", [{"a": THREE}], {"rate": {"b": 50}}, "rate names 'b'"),
        ("append_many", [[THREE]], {}, "mapping"),
        *(
            ("append", ["new", THREE], {"rate": rate}, "rate must be a positive")
            for rate in (0, -100, np.nan, np.inf, "100", True)
        ),
        ("append", ["new", THREE], {"times": [START] * 99}, "99 entries for 100 samples"),
        ("append", ["new", THREE], {"times": [START]}, "1 entries for 100 samples"),
        ("append", ["new", THREE], {"times": START, "rate": 1}, "either times, or rate and start"),
        ("append", ["new", THREE], {"start": START}, "start needs a rate"),
        ("append", ["a", THREE], {"times": START}, "has a rate of 100 Hz"),
        ("append", ["dated", THREE], {"rate": 1}, "a time for each sample"),
        ("append", ["a", -THREE], {"start": START}, "2024-03-01T12:00:00.*not what is stored"),
        ("expire", [None], {}, "before"),
        ("search", [QUERY[:2]], {}, r"needs 3 channels.*channels=\["),
        ("search", [QUERY[0]], {}, "needs 3 channels"),
        ("search", [QUERY.T], {}, r"pass its \.T"),
        ("search", [QUERY], {"channels": [0, 2]}, "needs 2 channels"),
        ("search", [QUERY], {"channels": [0]}, "names one"),
        ("search", [QUERY], {"channels": [0, 1, 3]}, "channels must"),
        ("search", [QUERY], {"channels": [0, 1, 1]}, "each once"),
        ("search", [QUERY], {"channels": []}, "one or more"),
        ("search", [QUERY[:, :0]], {}, "empty"),
        ("search", [QUERY[:, :1]], {}, "length 1"),
        ("search", [np.ones((3, 65_537))], {}, "length 65,537"),
        *(
            ("search_within", [QUERY], {"correlation": least}, "from -1 to 1")
            for least in (1.001, -1.001, np.nan, "0.5", True)
        ),
        ("search_within", [QUERY], {"correlation": 0.5, "dtw": 2}, "cannot be used with dtw"),
        ("search_within", [QUERY, 1], {"correlation": 0.5}, "not both"),
        ("search_within", [QUERY], {}, "radius or correlation"),
        ("search_within", [QUERY * [[1], [0], [1]]], {"correlation": 0.5}, "channel 1, is flat"),
        ("get", ["a"], {}, "too many for memory.*start and stop"),
        ("times", ["a"], {}, "too many for memory"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(station, method, arguments, options, cause):
    index, path = station
    before = contents(path), len(index), index.recordings()
    with pytest.raises(InputError, match=cause):
        getattr(index, method)(*arguments, **options)
    assert (contents(path), len(index), index.recordings()) == before
