"""Each compiled kernel set against the NumPy reference."""

import sys

import numpy as np
import pytest
import xxhash

import coconut_lsm
from coconut_lsm import kernels
from coconut_lsm.kernels import arithmetic
from coconut_lsm.kernels.layout import DTYPE_CODES, DTYPES, PAGE
from tests import oracle
from tests.kernels.shapes import COMPILED, awkward, summarizer


def test_checksums_of_rows_and_pages_are_xxh64(kernel_set):
    data = np.random.default_rng(0).integers(256, size=40 * PAGE + 77, dtype="u1")
    for length in [*range(2, 100), 255, 4097]:
        rows, loops = data[1:][: 3 * length].reshape(3, -1), summarizer(kernel_set, length).kernels
        checks, _ = loops.check_rows(rows, DTYPE_CODES[rows.dtype], 255, 2)
        expected = [xxhash.xxh64_intdigest(row.tobytes()) % 2**32 for row in rows]
        assert np.frombuffer(checks, "u4").tolist() == expected
    for size in [*range(70), PAGE, PAGE + 1, len(data)]:
        pages = [data[:size][at : at + PAGE].tobytes() for at in range(0, size, PAGE)]
        expected = [xxhash.xxh64_intdigest(page, 2**62 + n) for n, page in enumerate(pages)]
        assert np.frombuffer(loops.hash_pages(data[:size], 2**62), "u8").tolist() == expected


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_value_out_of_bounds_is_seen_at_every_position(kernel_set, dtype):
    loops, code = summarizer(kernel_set, 37).kernels, DTYPE_CODES[np.dtype(dtype)]
    assert loops.check_rows(np.full((2, 37), -100, dtype), code, 100, 1)[1]
    for bad, most in [(np.nan, 1e300), (np.inf, 1e300), (-np.inf, 1e300), (-101, 100)]:
        for position in range(74):
            rows = np.zeros((2, 37), dtype)
            rows.flat[position] = bad
            assert not loops.check_rows(rows, code, most, 1)[1]


@pytest.mark.parametrize("name", COMPILED)
@pytest.mark.parametrize("summary", ["sax", "dft"])
@pytest.mark.parametrize("length", [2, 5, 17, 64, 100, 251, 256, 1000])
def test_summaries_agree_with_the_reference(name, summary, length):
    rows = awkward(length)
    ours, reference = (
        summarizer(kernel_set, length, 2, summary=summary, normalize=False)
        for kernel_set in (name, "numpy")
    )
    found, expected = ours.of_series(rows), reference.of_series(rows)
    # A projection that lies on the edge of a cell may round to either side.
    off = np.abs(found["codes"].astype(int) - expected["codes"])
    assert off.max() <= 1 and not off[:4].any()
    np.testing.assert_allclose(found["moments"], expected["moments"], 1e-6, 1e-9)
    assert ours.key.of(found["codes"]).tolist() == reference.key.of(found["codes"]).tolist()

    rounded, error = arithmetic.unsketch(found["coarse"], found["fine"], length)
    _, reference_error = arithmetic.unsketch(expected["coarse"], expected["fine"], length)
    assert (np.linalg.norm(rounded - oracle.znorm(rows), axis=1) <= error + 1e-9).all()
    np.testing.assert_allclose(error, reference_error, 0.02, 1e-5 * length)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_every_dtype_is_read_over_its_whole_range(kernel_set, path, dtype):
    random = np.random.default_rng(0)
    if dtype.kind == "f":
        rows = random.uniform(-1, 1, (70, 21)).astype(dtype) * np.finfo(dtype).max / 4
    else:
        rows = random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (70, 21), dtype, True)
    with coconut_lsm.open(path, 21, sync=False) as index:
        index.add(rows)
        oracle.assert_exact(index.search(rows[3], 4), rows / 64.0, rows[3] / 64.0, 4)
        assert index.get(3).dtype == dtype and index.get(3).tolist() == rows[3].tolist()


@pytest.mark.parametrize("section", [1, 7, 100, 1 << 20])
def test_ids_are_found_in_any_section(kernel_set, section):
    ids = np.random.default_rng(0).permutation([-(2**63), 2**63 - 1, *range(-98, 98, 2)])
    order = np.concatenate([np.argsort(ids[at : at + section]) for at in range(0, 100, section)])
    wanted = np.array([-(2**63), 2**63 - 1, *range(-200, 200)])
    finder = summarizer(kernel_set, 8).new_secondary_index(
        ids, 0, order.astype("u4"), section, None, OSError
    )
    rows = {id_: row for row, id_ in enumerate(ids)}
    expected = [rows.get(id_, -1) for id_ in wanted]
    assert np.frombuffer(finder.rows_of(wanted), "i8").tolist() == expected
    assert [finder.row_of(id_) for id_ in wanted.tolist()] == expected
    for low, high in [(-(2**63), 2**63 - 1), (-5, 40), (3, 3), (4, 4), (99, 2**63 - 1)]:
        each = enumerate(finder.places(low, high))
        found = [n * section + row for n, (begin, end) in each for row in order[begin:end]]
        assert sorted(found) == np.flatnonzero((ids >= low) & (ids <= high)).tolist()


@pytest.mark.parametrize("normalize", [True, False])
@pytest.mark.parametrize("length", [5, 47, 130])
def test_answers_agree_to_the_last_bit_across_kernels_threads_and_layouts(
    tmp_path, monkeypatch, length, normalize
):
    rows, queries = awkward(length, each=15), awkward(length, seed=1, each=1)
    queries[0], answers = rows[0], []
    for place, layout in enumerate(["summary", "sketch", "full"]):
        for turn, name in enumerate(kernels.available()[place != 1 and bool(COMPILED) :]):
            monkeypatch.setenv("COCONUT_KERNELS", name)
            options = {"layout": layout, "normalize": normalize, "threads": 1 + (place + turn) % 3}
            with coconut_lsm.open(tmp_path / (layout + name), length, **options) as index:
                index.add(rows)
                answers.append([index.search(queries, 7), index.search(queries[:3], 7, dtw=2)])
    for answer in answers:
        for hits, first in zip(answer, answers[0], strict=True):
            oracle.assert_same(hits, first)
    hits = answers[0][0]
    for query, ids, found in zip(queries, hits.ids, hits.distances, strict=True):
        truth = oracle.distances(rows, query, normalize)
        oracle.assert_nearest(ids, found, range(len(rows)), truth, 7)


def test_kernel_info_names_the_forced_set(kernel_set):
    info = coconut_lsm.kernel_info()
    assert (info["kernels"], info["compiled"]) == (kernel_set, kernel_set != "numpy")


def test_an_unknown_kernel_set_is_refused_before_anything_is_created(monkeypatch, path):
    monkeypatch.setenv("COCONUT_KERNELS", "sse9")
    with pytest.raises(coconut_lsm.InputError, match=r"sse9.*numpy"):
        coconut_lsm.open(path, 8)
    assert not path.exists()


@pytest.mark.parametrize(
    ("broken", "cause"), [(False, "None were built.*compiler"), (True, "failed to load: .*_native")]
)
def test_with_no_compiled_module_the_reference_takes_over_and_says_why(
    broken, cause, monkeypatch, path, tmp_path
):
    if broken:
        (tmp_path / "_native.so").write_bytes(b"not a library")
    monkeypatch.setattr(kernels, "__path__", [str(tmp_path)])
    # An editable install adds a finder, named after the project, that outranks the path.
    finders = [finder for finder in sys.meta_path if "coconut_lsm" not in finder.__module__]
    monkeypatch.setattr(sys, "meta_path", finders)
    monkeypatch.delitem(sys.modules, "coconut_lsm.kernels._native", raising=False)
    monkeypatch.setattr(kernels, "_imported", kernels._imported.__wrapped__)
    monkeypatch.setenv("COCONUT_KERNELS", "baseline")
    with pytest.raises(coconut_lsm.InputError, match=cause):
        coconut_lsm.kernel_info()
    monkeypatch.delenv("COCONUT_KERNELS")
    rows = oracle.walks(50, 8)
    warns = pytest.warns(RuntimeWarning, match=f"{cause}.*--no-cache-dir")
    with warns, coconut_lsm.open(path, 8) as index:
        index.add(rows)
        oracle.assert_exact(index.search(rows[0], 3), rows, rows[0], 3)
