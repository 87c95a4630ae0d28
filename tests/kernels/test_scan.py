"""The compiled scan against the naive oracle, and to the last bit against its reference."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from coconut_lsm.kernels import spans
from coconut_lsm.kernels.layout import DTYPE_CODES, DTYPES, HIGHEST, HIT_DTYPE
from coconut_lsm.kernels.requests import ScanRequest
from coconut_lsm.storage.tiles import tiles_column
from tests import oracle
from tests.conftest import SOAK
from tests.kernels.shapes import COMPILED, SIGNALS, summarizer

pytestmark = pytest.mark.skipif(not COMPILED, reason="needs the compiled kernels")


def scanner(kernel_set, samples, normalize):
    """A function that scans (channels, n) samples, which lie in two runs."""
    kernels = summarizer(kernel_set, 8, channels=len(samples), normalize=normalize).kernels
    cut, runs = samples.shape[1] // 3, []
    for first, part in [(0, samples[:, :cut]), (cut, samples[:, cut:])]:
        values, code = np.ascontiguousarray(part.T), DTYPE_CODES[samples.dtype]
        strips, tiles = np.array([[first, len(values), 0]]), tiles_column(values).get("tiles")
        runs.append(kernels.sample_run(values, code, strips, tiles, None, OSError))

    def scan(query, k, radius=np.inf, band=0, stride=1, exclusion=0, skip_flat=False):
        channels, flat = list(range(len(samples))), query.astype("f8").reshape(1, -1)
        question = flat, np.array([radius]), k, band, stride, exclusion, skip_flat
        request = ScanRequest(tuple(runs), spans.ALL, channels, query.shape[1], *question, 2)
        return np.frombuffer(kernels.scan(request)[0], HIT_DTYPE)[["id", "distance", "flat"]]

    return scan


def assert_scanned_exactly(samples, query, normalize=True, k=12, **options):
    expected = scanner("numpy", samples, normalize)(query, k, **options)
    for name in COMPILED:
        scan = scanner(name, samples, normalize)
        assert scan(query, k, **options).tolist() == expected.tolist()
        assert scan(query, 1, **options).tolist() == expected[:1].tolist()
        for radius in expected["distance"][:: 1 + k // 3]:
            within = expected[expected["distance"] <= radius]
            found = scan(query, HIGHEST, radius, **options)
            assert found[:k].tolist() == within.tolist() and found["distance"][-1] == radius

    offsets, rows = oracle.windows(samples, query.shape[1], options.get("stride", 1))
    if options.get("skip_flat"):
        offsets, rows = (some[~oracle.has_flat_channel(rows)] for some in (offsets, rows))
    truth = oracle.distances(rows, query, normalize, options.get("band", 0))
    ids, distances = expected["id"], expected["distance"]
    hits = SimpleNamespace(recordings=[0] * len(ids), offsets=ids, ids=ids, distances=distances)
    oracle.assert_greedy(hits, {0: (offsets, truth)}, options.get("exclusion", 0), k)


def query_from(samples, length, random):
    """A window of the samples, or else a shape that they lack."""
    window = samples[:, random.integers(samples.shape[1] - length + 1) :][:, :length]
    other = random.standard_normal(window.shape)
    return window if np.isfinite(window).all() and random.random() < 0.6 else other


@pytest.mark.parametrize("length", [2, 3, 17, 100, 257])
@pytest.mark.parametrize("kind", SIGNALS)
def test_no_window_of_an_awkward_signal_is_lost(kind, length):
    for seed in range(20 if SOAK else 1):
        random = np.random.default_rng([seed, length, *kind.encode()])
        samples = np.array([SIGNALS[kind](random, 2200) for _ in range(random.integers(1, 3))])
        assert_scanned_exactly(
            samples,
            query_from(samples, length, random),
            normalize=bool(np.nanmax(np.abs(samples)) > 1e100 or random.random() < 0.7),
            band=int(random.choice([0, 0, 1, 3])) % length * (length < 100),
            stride=int(random.choice([1, 1, 2, 7])),
            exclusion=int(random.choice([0, 1, length // 4, length])),
            skip_flat=bool(random.random() < 0.3),
        )


@pytest.mark.parametrize("skip_flat", [False, True])
@pytest.mark.parametrize("length", [5, 300])
@pytest.mark.parametrize("kind", ["long flats", "gaps and flats"])
def test_a_flat_query_and_flat_windows_tie_by_offset(kind, length, skip_flat):
    random = np.random.default_rng(length)
    signal = SIGNALS[kind](random, 2000)
    for samples in (signal[None], np.array([signal, np.roll(signal, 40)])):
        query = np.ones((len(samples), length))
        for options in ({"k": 60}, {"k": 20, "exclusion": 9, "stride": 4}):
            assert_scanned_exactly(samples, query, skip_flat=skip_flat, **options)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_every_dtype_is_scanned_over_its_whole_range(dtype):
    random = np.random.default_rng(0)
    if dtype.kind == "f":
        samples = random.uniform(-1, 1, (2, 900)).astype(dtype) * np.finfo(dtype).max / 4
    else:
        samples = random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (2, 900), dtype, True)
    for some in (samples, samples[:1]):
        assert_scanned_exactly(some, some[:, 30:51])
        if dtype != "f8":
            assert_scanned_exactly(some, some[:, 30:51], normalize=False)


@pytest.mark.parametrize(
    ("length", "windows"), [(511, 2), (512, 1), (1000, 3500), (4097, 600), (65_536, 40)]
)
def test_long_queries_are_exact(length, windows):
    random = np.random.default_rng(length)
    samples = random.standard_normal((1, length + windows - 1)).cumsum(1)
    samples[0, windows // 2] = 1e9
    assert_scanned_exactly(samples, samples[:, -length:] + random.standard_normal(length), k=3)


@pytest.mark.parametrize("channels", [3, 17, 256])
def test_many_channels_are_exact(channels):
    random, makers = np.random.default_rng(channels), [SIGNALS[k] for k in ("walk", "short flats")]
    samples = np.array([makers[channel == 1](random, 600) for channel in range(channels)])
    query = samples[:, 300:309] + 0.3 * random.standard_normal((channels, 9))
    query[2] = 0
    for options in ({}, {"band": 2}, {"normalize": False}, {"skip_flat": True, "exclusion": 3}):
        assert_scanned_exactly(samples, query, k=4, **options)


@settings(max_examples=2000 if SOAK else 40)
@given(
    values=arrays("f8", st.integers(20, 60), elements=st.floats(-1e150, 1e150)),
    length=st.integers(2, 9),
    normalize=st.booleans(),
    band=st.integers(0, 1),
)
def test_no_window_of_any_floats_is_lost(values, length, normalize, band):
    assert_scanned_exactly(values[None, length:], values[None, :length], normalize, band=band)
