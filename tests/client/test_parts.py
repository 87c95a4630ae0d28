"""With limits so small that most calls are split, a client answers as a local handle does."""

import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import coconut_lsm
from coconut_lsm import Batch, InputError
from tests.oracle import scanned, walks
from tests.server.service import Service

CRAMPED = """
from coconut_lsm.server import limits
limits.NPY_BYTES, limits.JSON_BYTES, limits.VALUES, limits.REPLY_TEXT = 16_384, 4096, 400, 2000
limits.ROWS, limits.RECORDINGS, limits.QUERIES, limits.HITS, limits.K = 90, 3, 7, 600, 500
"""
ROWS, START = walks(1000, 8, 1, float).reshape(500, 2, 8), np.datetime64("2024-03-01", "ns")
SIGNAL = walks(2, 3000, 2, float)


def pair(factory, opener, length):
    kind = {"recordings": opener is coconut_lsm.open_recordings, "channels": 2}
    with (
        Service(factory.mktemp("parts") / "index", length, prelude=CRAMPED, **kind) as service,
        coconut_lsm.connect(service.url) as remote,
        opener(None, length, channels=2) as local,
    ):
        yield local, remote
        assert "Traceback" not in service.log()


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    for handles in pair(tmp_path_factory, coconut_lsm.open, 8):
        labels = [f"{n % 40}" + "😀" * 200 * (n >= 480) if n % 7 else None for n in range(500)]
        alike(handles, lambda x: x.add(ROWS, times=START + np.arange(500), labels=labels))  # noqa: B023
        yield handles


@pytest.fixture(scope="module")
def signals(tmp_path_factory):
    for handles in pair(tmp_path_factory, coconut_lsm.open_recordings, "any"):
        for index in handles:
            index.append("..", SIGNAL[:, :1700], start=START, rate=3)
            index.append("..", SIGNAL, start=START)  # the first parts are stored already
            index.append("a/b?", SIGNAL.astype("i4"), times=START + np.arange(3000))
            index.append_many({f"{n}": SIGNAL[:, n : 300 * n] for n in range(8)}, times=START)
        yield handles


def plain(result):
    """With dtypes and shapes, and with NaN and NaT equal to themselves."""
    if isinstance(result, coconut_lsm.Hits):
        names = ["ids", "distances", "times", "labels", "recordings", "offsets", "correlations"]
        return [plain(getattr(result, name)) for name in names], repr(result), set(result.stats)
    if isinstance(result, np.ndarray):
        return result.dtype, result.shape, repr(result.tolist()), result.flags.writeable
    return list(map(plain, result)) if isinstance(result, list) else result


def alike(handles, call):
    local, remote = map(call, handles)
    assert plain(remote) == plain(local)
    return remote


@pytest.mark.parametrize(
    "call",
    [
        len,
        lambda index: (index.length, index.settings),
        lambda index: index.get(np.arange(500)[::-1]),
        lambda index: scanned(index.scan()),
        lambda index: index.ids(),
        lambda index: index.ids(label=map(str, range(35)), since=START + 100, last=450),
        lambda index: index.search(ROWS[:20], 3),
        lambda index: index.search(ROWS[:5], 200, until=START + 480),
        lambda index: index.search(ROWS[0], 10**9, among=range(3, 400, 7), dtw=0.25),
        lambda index: index.search(ROWS[:2], 4, leaves=10**6, skip_flat=True, label="3"),
        lambda index: index.search(ROWS[:2], among=[]),
        lambda index: index.search_within(ROWS[:9], np.inf, among=np.arange(300)),
        lambda index: index.search_within(ROWS[0], correlation=0.5, limit=6),
    ],
)
def test_series_are_read_alike(series, call):
    alike(series, call)


@pytest.mark.parametrize(
    "call",
    [
        len,
        lambda index: index.recordings(),
        lambda index: [name in index for name in ("..", ".", "a/b?", "a", "", "0", 3)],
        lambda index: [index.get(name) for name in index.recordings()],
        lambda index: [index.times(name, 5, 900) for name in ("..", "a/b?", "3")],
        lambda index: [index.get("..", *span) for span in [(5000,), (9, 3), (2990, 10**12)]],
        lambda index: index.search([SIGNAL[:, at : at + 20] for at in range(9)], 4),
        lambda index: index.search(SIGNAL[1, :50], 9, channels=[1], among="..", since=START + 1),
        lambda index: index.search_within(SIGNAL[:, :30], correlation=0.8, exclusion=40),
    ],
)
def test_recordings_are_read_alike(signals, call):
    alike(signals, call)


def test_epsilon_keeps_its_guarantee_and_saves_work(series, signals):
    # For 5 hits among so few rows, even the exact search reads only the rows of its seed. For 50,
    # there is work left for epsilon to save.
    searches = (
        (signals[1], -SIGNAL[:, :40], 5),
        (series[1], -ROWS[0], 5),
        (series[1], -ROWS[0], 50),
    )
    for remote, query, k in searches:
        exact, rough = (remote.search(query, k, epsilon=epsilon) for epsilon in (0, 3))
        assert (exact.distances <= rough.distances).all()
        assert (rough.distances <= 4 * exact.distances).all()
    assert sum(rough.stats.values()) < sum(exact.stats.values())


def test_series_are_written_and_watched_alike(series, tmp_path):
    np.save(tmp_path / "rows.npy", ROWS.astype("f4"))
    watches = [index.watch(ROWS[:3], 0.1) for index in series]
    alike(series, lambda index: index.load(tmp_path / "rows.npy"))
    alike(series, lambda index: index.ingest(iter(ROWS)))
    alike(series, lambda index: index.add(ROWS[:200], range(-200, 0), times="1999-01-01"))
    assert alike(watches, lambda watch: [hits.ids for hits in watch.poll()])[0].size == 3
    assert alike(series, lambda index: index.get([500, 999])).dtype == np.float32
    assert alike(series, lambda index: index.expire("2000-01-01")) == 200
    assert alike(series, lambda index: index.delete(range(500, 2000))) == 1000


def test_recordings_are_loaded_watched_expired_and_deleted_alike(signals):
    early = np.datetime64("2001-01-01", "ns")
    pieces = [
        Batch(part, recording="new", start=early, rate=1) for part in (SIGNAL, -SIGNAL[:, :90])
    ]
    watches = [index.watch(SIGNAL[:, 100:130], correlation=0.999, among="new") for index in signals]
    assert alike(signals, lambda index: index.load(pieces)) == 3090
    assert alike(watches, lambda watch: watch.poll()).offsets.tolist() == [100]
    assert alike(signals, lambda index: index.expire(early + 10**9)) == 2
    names = alike(signals, lambda index: [name for name in index.recordings() if "new" in name])
    assert alike(signals, lambda index: sum(map(index.delete, names))) == 3088


def test_a_diverted_piece_stays_whole_across_requests(signals):
    for index in signals:
        index.append("c", SIGNAL[:, :500], start=START, rate=1)
    late = Batch(-SIGNAL, recording="c", start=START + np.timedelta64(100, "s"), rate=1)
    assert alike(signals, lambda index: index.load([late])) == 3000
    sizes = alike(signals, lambda x: {n: s for n, s in x.recordings().items() if n[0] == "c"})
    assert list(sizes.values()) == [500, 3000]
    alike(signals, lambda index: [index.delete(name) for name in sizes])


def test_a_write_is_checked_whole_before_its_first_part_is_sent(series, signals):
    rows, before = ROWS.copy(), (len(series[1]), len(signals[1]))
    rows[-1, 1, 3] = np.inf
    for call, cause in [
        (lambda: series[1].add(rows), "row 499, channel 1, has an infinity"),
        (lambda: series[1].add(ROWS, [*range(499), 0]), "row 499 has the repeated id 0"),
        (lambda: series[1].add(ROWS, labels=[None] * 499 + ["x" * 257]), "takes 256"),
        (lambda: series[1].add(ROWS, labels=[None] * 499 + ["\ud800"]), "surrogate"),
        (lambda: signals[1].append("x", np.c_[SIGNAL, [0, np.inf]]), "position 3000"),
        (lambda: signals[1].append_many({"x": SIGNAL, "y" * 257: SIGNAL}), "takes 256"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()
    assert (len(series[1]), len(signals[1])) == before


def test_when_a_later_part_fails_the_error_says_what_was_stored(signals):
    remote, chunks = signals[1], dict.fromkeys(["x", "y", "z", ".."], SIGNAL[:, :10])
    with pytest.raises(InputError, match=r"3 Hz.*Earlier parts.*: 30 samples were stored"):
        remote.append_many(chunks, rate=50)
    assert_array_equal(remote.get("z"), SIGNAL[:, :10])
    assert [remote.delete(name) for name in "xyz"] == [10] * 3


def test_what_cannot_be_split_is_refused_with_the_limit(signals):
    with pytest.raises(InputError, match="more than 500 hits"):
        signals[1].search_within(SIGNAL[:, :9], np.inf)
    with pytest.raises(InputError, match="at most 500 hits"):
        signals[1].search(SIGNAL[:, :9], 501)


def test_the_methods_and_their_parameters_are_those_of_a_local_handle(series, signals):
    def parameters(method):
        return [(p.name, p.kind, p.default) for p in inspect.signature(method).parameters.values()]

    watches = [index.watch(ROWS[0], 1) for index in series]
    for local, remote in series, signals, watches:
        public = {name for name in dir(local) if name[0] != "_"}
        lacking = public & {"snapshot", "neighbors", "motifs", "discords"}
        assert {name for name in dir(remote) if name[0] != "_"} == public - lacking
        for name in public - lacking - {"backup"}:
            if callable(method := getattr(local, name)):
                assert parameters(getattr(remote, name)) == parameters(method), name
        for name in lacking:
            with pytest.raises(AttributeError, match="read_only=True"):
                getattr(remote, name)
        with pytest.raises(TypeError, match="pickled"):
            pickle.dumps(remote)
