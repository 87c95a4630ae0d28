"""When a search of recordings scans, and what the scan reads."""

import signal
import subprocess
import sys

import numpy as np
import pytest

import coconut_lsm
from tests import oracle
from tests.kernels.shapes import SIGNALS
from tests.server.service import until

compiled = pytest.mark.skipif(
    not coconut_lsm.kernel_info()["compiled"], reason="the reference reads every window"
)
NOISE = np.random.default_rng(0).standard_normal(120_000)


@compiled
@pytest.mark.parametrize("skip_flat", [False, True])
@pytest.mark.parametrize("filler", [0, np.nan])
@pytest.mark.parametrize("channels", [1, 2])
def test_long_flat_stretches_and_gaps_are_not_read(path, channels, filler, skip_flat):
    samples = np.full((channels, 300_000), float(filler))
    samples[:, :2000] = samples[:, -2000:] = NOISE[: channels * 2000].reshape(channels, -1)
    if skip_flat or filler:  # then one channel is enough to rule a window out
        samples[1:] = np.resize(NOISE, 300_000)
    with coconut_lsm.open_recordings(path, "any", channels=channels, sync=False) as index:
        index.append("a", samples)
        for stage in (lambda: None, index.flush, index.compact):
            stage()
            hits = index.search(samples[:, 500:600].squeeze(), 3, skip_flat=skip_flat)
            assert hits.offsets.flat[0] == 500
            assert 4000 <= hits.stats["samples_scanned"] < 8000 and hits.stats["series_read"] < 2000


@compiled
@pytest.mark.parametrize("smooth", [False, True])
def test_the_index_gives_way_to_the_scan_on_noise_and_not_on_smooth_data(path, smooth):
    samples = NOISE.cumsum() if smooth else NOISE
    stored, queries = samples[:-1280], samples[-1280:].reshape(5, 256)
    with (
        coconut_lsm.open_recordings(path, 256, sync=False, threads=1) as index,
        coconut_lsm.open_recordings(None, "any") as plain,
    ):
        for each in (index, plain):
            each.append("a", stored)
            each.flush()
        for query in queries:
            oracle.assert_same(hits := index.search(query), plain.search(query))
            assert (hits.stats["samples_scanned"] == 0) == smooth
            assert hits.stats["series_read"] < len(stored) / 20


@pytest.mark.parametrize("length", [40, "any"])
@pytest.mark.parametrize("kind", ["walk", "spikes", "periodic", "gaps and flats"])
def test_a_returned_correlation_as_the_threshold_includes_its_hit_and_no_worse(kind, length):
    random = np.random.default_rng(1)
    samples = np.array([SIGNALS[kind](random, 3000) for _ in range(2)])
    offsets, rows = oracle.windows(samples, 40)
    query = rows[~oracle.has_flat_channel(rows)][70]
    truth = dict(zip(offsets, oracle.correlations(rows, query), strict=True))
    with coconut_lsm.open_recordings(None, length, channels=2, sync=False) as index:
        index.append("a", samples)
        every = index.search_within(query, correlation=-1, exclusion=0)
        assert len(every) == np.isfinite(list(truth.values())).sum()
        np.testing.assert_allclose(every.correlations, [truth[o] for o in every.offsets], atol=1e-9)
        for least in [*every.correlations[:20], *every.correlations[::-200]]:
            hits = index.search_within(query, correlation=least, exclusion=0)
            assert hits.offsets.tolist() == every.offsets[every.correlations >= least].tolist()


ENDLESS = """
import signal, numpy as np, coconut_lsm
signal.signal(signal.SIGINT, signal.default_int_handler)
noise = np.random.default_rng(0).standard_normal(1_000_000)
with coconut_lsm.open_recordings(None, "any") as index:
    index.append("a", noise)
    index.search(noise[:64])
    try:
        print("searching", flush=True)
        {search}
    except KeyboardInterrupt:
        print("interrupted", *index.search(noise[500:600]).offsets)
"""


@pytest.mark.parametrize(
    "search",
    [
        "index.search(-noise[:2000], dtw=1.0)",
        "index.search(np.tile(-noise[:16], (200_000, 1)))",
        "index.search_within(noise[:65_536], np.inf, exclusion=0)",
    ],
    ids=["dtw", "many queries", "every match"],
)
def test_ctrl_c_stops_a_scan_that_would_take_many_minutes(search):
    psutil = pytest.importorskip("psutil")
    command = [sys.executable, "-c", ENDLESS.format(search=search)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline() == "searching\n"
            used = psutil.Process(child.pid).cpu_times
            well_inside = used().user + 0.5
            until(lambda: used().user > well_inside)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "interrupted 500\n"
        finally:
            child.kill()
