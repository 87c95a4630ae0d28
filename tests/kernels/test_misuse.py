"""The compiled kernels check what they are given: they raise, and never read out of bounds."""

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.kernels import spans
from coconut_lsm.kernels.layout import HIGHEST, HIT_DTYPE, LOWEST, TILE, location
from coconut_lsm.kernels.requests import Request, ScanRequest, SearchSource
from tests import oracle
from tests.kernels.shapes import COMPILED, summarizer

pytestmark = pytest.mark.parametrize("kernel_set", COMPILED, indirect=True)

LENGTH, ROWS = 20, 150
REFUSED = (ValueError, TypeError, BufferError)


@pytest.fixture(params=["summary", "sketch", "full", "raw", "recording"])
def run(request, kernel_set, path):
    """A run of each form, as an index wrote it."""
    if request.param == "recording":
        index = coconut_lsm.open_recordings(path, LENGTH, sync=False)
        index.append("one", oracle.walks(1, ROWS + LENGTH - 1)[0])
    else:
        options = {"normalize": False} if request.param == "raw" else {"layout": request.param}
        index = coconut_lsm.open(path, LENGTH, sync=False, **options)
        index.add(oracle.walks(ROWS, LENGTH))
    with index:
        index.flush()
        return index._view().runs[0].run


def prepared(run, rows=ROWS, dtype=0, stores=None, pages=None, **changed):
    """With no pages, no checksum stands between garbage and the loops."""
    columns = {name: column.copy() for name, column in run.columns.items()}
    columns |= changed
    stores = [store.data[: store.size].copy() for store in run.stores] if stores is None else stores
    return run.summarizer.kernels.run(rows, 0, columns, dtype, stores, pages)


def samples_of(run, **changed):
    if "samples" not in run.columns:
        return ()
    parts = {"samples": run.columns["samples"].copy(), "strips": run.extents, **changed}
    return (
        run.summarizer.kernels.sample_run(
            parts["samples"], 0, parts["strips"], None, None, OSError
        ),
    )


def search(run, part, excluded=None, listed=None, **changed):
    queries = oracle.walks(2, LENGTH, 1, "f8")
    arguments = {"queries": queries, "radii": np.full(2, np.inf), "k": ROWS, "band": 0}
    arguments |= {"leaves": 0, "matches": 0, "gap": 0, "threads": 2}
    arguments |= {"samples": samples_of(run), **changed}
    source = SearchSource(part, excluded, listed=listed)
    return run.summarizer.kernels.search(Request((source,), **arguments))[0]


def test_a_column_of_the_wrong_size_is_refused(run):
    assert len(np.frombuffer(search(run, prepared(run)), HIT_DTYPE)) == 2 * ROWS
    unread = {name for name in run.columns if name.endswith("_order")}
    unread |= {"samples", "strips"}  # which `sample_run` takes
    unread |= {*(["locations", "checks"] if "series" in run.columns else [])}
    for name in run.columns.keys() - unread:
        with pytest.raises(REFUSED):
            prepared(run, **{name: run.columns[name][:-1].copy()})
    for wrong in [{"rows": 0}, {"rows": ROWS + 1}, {"rows": 2**63}, {"rows": -1}, {"dtype": 10}]:
        with pytest.raises(REFUSED):
            prepared(run, **wrong)


def test_columns_outside_their_file_and_misaligned_ones_are_refused(run):
    with pytest.raises(REFUSED):
        prepared(run, pages=(np.zeros(4096, "u1"), np.zeros(1, "u8"), np.zeros(1, "u1"), 0))
    with pytest.raises(REFUSED):
        prepared(run, ids=np.zeros(8 * ROWS + 1, "u1")[1:])


def test_garbage_in_any_column_gives_an_error_or_rows_of_the_run(run):
    random = np.random.default_rng(0)
    for name, column in {**run.columns, "strips": run.extents}.items():
        noise = random.integers(256, size=column.nbytes, dtype="u1")
        for fill in (noise, noise & 0, noise | 255, noise | 127, noise & 128):
            changed = {name: fill.view(column.dtype).reshape(column.shape)}
            try:
                part, samples = prepared(run, **changed), samples_of(run, **changed)
            except ValueError:
                assert name == "strips"
                continue
            for options in [
                {},
                {"k": 3},
                {"k": 3, "band": 2},
                {"leaves": 2, "matches": 2, "gap": 4},
            ]:
                rows = np.frombuffer(
                    search(run, part, samples=samples, **options) or b"", HIT_DTYPE
                )["row"]
                assert ((rows >= 0) & (rows < ROWS)).all()


@pytest.mark.parametrize("run", ["summary"], indirect=True)
def test_a_location_outside_its_store_is_reported_as_damage(run):
    end = run.stores[0].size
    for place in [(0, end - 1), (0, end), (0, 2**40 - 1), (1, 0), (0, 0, 15), (-1, 0)]:
        assert search(run, prepared(run, locations=np.full(ROWS, location(*place)))) is None
    assert search(run, prepared(run, stores=[])) is None


@pytest.mark.parametrize("run", ["recording"], indirect=True)
def test_a_window_outside_the_samples_is_reported_as_damage(run):
    for first, count in [(0, ROWS + LENGTH - 2), (1, ROWS), (2**40, ROWS)]:
        samples = samples_of(run, strips=run.extents * [1, 0, 0] + [first, count, 0])
        assert search(run, prepared(run), samples=samples) is None
    assert search(run, prepared(run), samples=()) is None


@pytest.mark.parametrize("run", ["sketch"], indirect=True)
def test_a_search_with_arguments_that_do_not_fit_is_refused(run, kernel_set):
    part = prepared(run)
    for wrong in [
        {"queries": np.zeros((2, LENGTH - 1))},
        {"queries": np.zeros((2, LENGTH), "f4")},
        {"queries": np.zeros((2, 2 * LENGTH))[:, ::2]},
        {"queries": np.full((2, LENGTH), np.nan)},
        {"radii": np.zeros(3)},
        {"excluded": np.zeros(ROWS // 8, "u1")},
        *({"k": 0}, {"k": -1}, {"band": LENGTH}, {"gap": -1}, {"gap": HIGHEST}),
    ]:
        with pytest.raises(REFUSED):
            search(run, part, **wrong)
    with pytest.raises(REFUSED):
        summarizer(kernel_set, 99).kernels.search(
            Request((SearchSource(part),), np.zeros(99), np.ones(1), 1)
        )


def test_listed_rows_must_be_ascending_rows_of_the_run(run):
    part, rows = prepared(run), np.array([0, 63, 64, ROWS - 1])
    assert set(np.frombuffer(search(run, part, listed=rows), HIT_DTYPE)["row"]) == set(rows)
    for wrong in [
        *(np.array(some, "i8") for some in ([], [ROWS], [-1], [-1, 3], [HIGHEST, 3], [3, 3])),
        *(rows[::-1].copy(), rows[::2], rows[:3].astype("i4"), rows.tolist()),
        np.zeros(9, "u1")[1:],
    ]:
        with pytest.raises(REFUSED):
            search(run, part, listed=wrong)


def test_summarizing_outside_the_values_or_the_output_is_refused(kernel_set):
    shape, values = summarizer(kernel_set, LENGTH, normalize=False), np.arange(30, dtype="f4")
    places = location(0, np.array([0, 40]))
    columns = shape.of_stored(values, places)
    for outside in (-16, location(0, 41), location(0, 0, 1), location(0, 0, 10), HIGHEST, LOWEST):
        with pytest.raises(REFUSED):
            shape.kernels.summarize(values, np.array([0, outside]), columns, 1)
    for name, column in columns.items():
        for wrong in (column[:1], column.tobytes()):
            with pytest.raises(REFUSED):
                shape.kernels.summarize(values, places, {**columns, name: wrong}, 1)
    with pytest.raises(REFUSED):
        shape.kernels.summarize(values * np.nan, places, columns, 1)


def test_the_small_kernels_refuse_partial_rows_and_wild_places(kernel_set):
    shape, ids = summarizer(kernel_set, LENGTH), np.arange(10)
    loops, order = shape.kernels, ids.astype("u4")

    def find(*arguments):
        shape.new_secondary_index(*arguments, None, lambda: ValueError("damaged")).rows_of(ids)

    find(ids, 0, order, 16)
    for kernel, *arguments in [
        (loops.check_rows, np.zeros(LENGTH + 1, "f4"), 0, 1.0, 1),
        (loops.check_rows, np.zeros(LENGTH, "f4"), 10, 1.0, 1),
        (loops.keys, np.zeros(17, "u1")),
        (find, ids, 0, order[:-1], 16),
        (find, ids, 1, order, 16),
        (find, ids, 0, order + 10, 16),
        (find, ids, 0, order, 4),
        (find, ids, 0, order, 0),
        (shape.read_log, np.zeros(8, "u1"), 9, 0, 1),
    ]:
        with pytest.raises(REFUSED):
            kernel(*arguments)


SAMPLES = oracle.walks(2, 4 * TILE).T.copy()
WINDOWS = len(SAMPLES) - LENGTH + 1


@pytest.fixture
def stereo(kernel_set):
    return summarizer(kernel_set, LENGTH, channels=2)


def sample_run(shape, values=SAMPLES, dtype=0, strips=None, tiles=None, pages=None):
    strips = np.array([[0, len(SAMPLES), 0]] if strips is None else strips)
    return shape.kernels.sample_run(values, dtype, strips, tiles, pages, OSError)


def scan(shape, **changed):
    arguments = {"samples": (sample_run(shape),), "starts": spans.ALL, "channels": [0, 1]}
    arguments |= {"length": LENGTH, "queries": oracle.walks(1, 2 * LENGTH, 1, "f8")}
    arguments |= {"radii": np.full(1, np.inf), "k": HIGHEST, "band": 0, "stride": 1}
    arguments |= {"exclusion": 0, "skip_flat": False, "threads": 2, **changed}
    return np.frombuffer(shape.kernels.scan(ScanRequest(**arguments))[0], HIT_DTYPE)["id"]


def test_samples_that_their_strips_or_tiles_do_not_fit_are_refused(stereo):
    size = len(SAMPLES)
    sample_run(stereo, strips=[[0, 10, size - 10], [10, 5, 0]], tiles=np.zeros((4, 2), "u1"))
    strips = [[0, size + 1, 0], [0, size, 1], [0, -1, 0], [0, 5, -1], [-1, 5, 0], [HIGHEST, 5, 0]]
    strips += [[0, HIGHEST, 1], [0, 1, HIGHEST], [LOWEST, LOWEST, 0], [0, 5]]
    for wrong in [
        *({"strips": [strip]} for strip in strips),
        {"strips": [[10, 5, 0], [0, 5, 5]]},
        {"strips": [[0, 5, 0], [4, 5, 5]]},
        *({"values": SAMPLES[:-1]}, {"values": SAMPLES.T[0]}, {"dtype": 1}, {"dtype": 10}),
        *({"tiles": np.zeros(shape, "u1")} for shape in [(4, 1), (3, 2), (5, 2)]),
        {"pages": (np.zeros(4096, "u1"), np.zeros(1, "u8"), np.zeros(1, "u1"), 0)},
    ]:
        with pytest.raises(REFUSED):
            sample_run(stereo, **wrong)


def test_windows_outside_the_samples_are_left_unsummarised(stereo, kernel_set):
    samples, summarize = (sample_run(stereo),), stereo.kernels.summarize_windows
    ids = np.array([0, WINDOWS - 1, WINDOWS, -1, 2**40, HIGHEST, LOWEST])
    columns = stereo.empty_columns(len(ids))
    assert list(summarize(samples, ids, columns, 2)) == [1, 1, 0, 0, 0, 0, 0]
    assert not any(summarize((), ids, columns, 2))
    for arguments in [
        *((samples, ids, {**columns, name: column[:1]}) for name, column in columns.items()),
        (samples, ids.astype("i4"), columns),
        (samples, ids[::-1], columns),
        ((sample_run(summarizer(kernel_set, LENGTH)),), ids, columns),
    ]:
        with pytest.raises(REFUSED):
            summarize(*arguments, 2)


def test_a_scan_with_arguments_that_do_not_fit_is_refused(stereo, kernel_set):
    assert len(scan(stereo)) == WINDOWS
    for wrong in [
        *({"channels": some} for some in ([], [0], [0, 2], [0, -1], [0] * 257)),
        *({"length": length} for length in (0, 1, -1, LENGTH + 1, 2**16 + 1, 2**63)),
        {"queries": np.zeros((1, 2 * LENGTH), "f4")},
        {"queries": np.zeros((1, 4 * LENGTH))[:, ::2]},
        {"queries": np.full((1, 2 * LENGTH), np.nan)},
        {"radii": np.zeros(2)},
        {"starts": np.zeros(3, "i8")},
        {"samples": (sample_run(summarizer(kernel_set, LENGTH)),)},
        *({"k": 0}, {"k": -1}, {"band": LENGTH}, {"band": -1}),
        *({"stride": 0}, {"stride": HIGHEST}, {"exclusion": -1}, {"exclusion": HIGHEST}),
    ]:
        with pytest.raises(REFUSED):
            scan(stereo, **wrong)


def test_garbage_in_a_scans_samples_tiles_or_starts_gives_windows_of_the_samples(stereo):
    random = np.random.default_rng(0)
    noise = random.integers(256, size=SAMPLES.nbytes, dtype="u1")
    runs = [sample_run(stereo, fill) for fill in (noise, noise & 0, noise | 255, noise & 128)]
    runs += [sample_run(stereo, np.where(SAMPLES > 0, np.inf, SAMPLES))]
    runs += [sample_run(stereo, tiles=random.integers(5, size=8, dtype="u1")) for _ in range(10)]
    wild = np.array([[500, 20], [HIGHEST, LOWEST], [LOWEST, 9], [700, HIGHEST], [3, 800]])
    for run in runs:
        for options in [{}, {"k": 3, "exclusion": 5}, {"k": 3, "band": 2}, {"starts": wild}]:
            for samples in [(run,), (run, run)]:
                ids = scan(stereo, samples=samples, **options)
                assert ((ids >= 0) & (ids < WINDOWS)).all()
