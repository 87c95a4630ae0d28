"""The join, at sizes that cross its bands, stretches and blocks, and with extreme values."""

import dataclasses

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import internal, kernels
from coconut_lsm.kernels.requests import JoinRequest
from tests.mining.conftest import only

RANDOM = np.random.default_rng(0)
NOISE = RANDOM.standard_normal((2, 260))
STEPS = np.arange(260)
HARD = {
    "huge": NOISE * 1e300,
    "subnormal": np.round(NOISE * 9) * 5e-324,
    "every scale": NOISE * 10.0 ** (STEPS - 130),
    "quiet after a spike": np.where(STEPS == 50, 1e12, NOISE * 1e-3),
    "far from zero": NOISE + 1e13,
    "a ramp": np.stack([STEPS * 0.1, STEPS * 1e5 + NOISE[0] * 1e-3]),
    "a sine": np.stack([np.sin(STEPS * np.pi / 8), STEPS % 5]),
    "flat at several levels": np.where(STEPS // 30 % 2, NOISE, STEPS // 120),
}


def profile(samples, length, k, **options):
    samples = np.atleast_2d(samples)
    with coconut_lsm.open_recordings(None, "any", channels=len(samples), **options) as index:
        index.append("a", samples)
        hits = index.neighbors(k, length=length)
    return hits.offsets.tolist(), hits.distances.tolist()


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize(("channels", "normalize"), [(1, True), (2, True), (1, False)])
def test_every_set_gives_the_bits_of_the_reference(name, channels, normalize, monkeypatch):
    samples = HARD[name][:channels] * (1e-155 if name == "huge" and not normalize else 1)
    answers = []
    for kernel_set in kernels.available():
        monkeypatch.setenv("COCONUT_KERNELS", kernel_set)
        with only("join"):
            answers.append(profile(samples, 11, 2, normalize=normalize))
    assert all(answer == answers[0] for answer in answers)


@pytest.mark.parametrize("options", [{}, {"memory": "1MB"}, {"threads": 5}, {"threads": 1}])
def test_a_long_recording_has_the_neighbours_that_searches_find(options):
    samples = np.random.default_rng(1).standard_normal(13_000).cumsum()
    samples[[5000, 9000]] = np.nan, 1e9
    with only("join"):
        offsets, distances = profile(samples, 40, 1, **options)
    with coconut_lsm.open_recordings(None, "any") as index:
        index.append("a", samples)
        for offset in [*range(7, 4960, 131), *range(5001, 12_961, 131), 4095, 4096, 8970]:
            hits = index.search(samples[offset : offset + 40], 22, exclusion=0)
            best = np.flatnonzero(abs(hits.offsets - offset) > 10)[0]
            assert (offsets[offset], distances[offset]) == (
                [hits.offsets[best]],
                [hits.distances[best]],
            )


@pytest.mark.skipif(not kernels.native(), reason="needs the compiled kernels")
@pytest.mark.parametrize(
    "wrong",
    [
        {"rows": (0, 11)},
        {"rows": (0, 5)},
        {"rows": (5, 10), "columns": (0, 5)},
        {"ids": np.arange(10)[::-1].copy()},
        {"ids": np.arange(10) + 95},
        {"ids": np.arange(10) - 1},
        {"neighbors": np.zeros(9, np.int64)},
        {"distances": np.full(10, -1.0)},
        {"exclusion": -1},
        {"length": 1},
    ],
)
def test_arguments_that_do_not_fit_are_refused(wrong):
    index = coconut_lsm.open_recordings(None, "any")
    index.append("a", NOISE[0, :100])
    view, nearest = internal.view_of(index), (np.full(10, np.inf), np.full(10, -1))
    own, samples = view.summarizer.kernels, view.samples_for_kernel
    first = int(view.runs[0].extents[0, 0])
    request = JoinRequest(samples, 4, np.arange(10) + first, (0, 10), (0, 10), 1, *nearest, 1)
    own.join(request)
    wrong = wrong | ({"ids": wrong["ids"] + first} if "ids" in wrong else {})
    for call in (
        lambda: own.join(dataclasses.replace(request, **wrong)),
        lambda: own.read_windows(samples, np.array([first + 97]), 4, np.empty((1, 4)), 1),
        lambda: own.pair_distances(np.eye(4), 4, np.array([[0, 4]]), 1),
    ):
        with pytest.raises(ValueError, match="does not fit"):
            call()
