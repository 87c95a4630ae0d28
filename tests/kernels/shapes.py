"""Series that strain a bound or a rounding, and kernels by name."""

import numpy as np
import pytest

from coconut_lsm import kernels
from coconut_lsm.storage.settings import Settings

COMPILED = kernels.available()[1:]


def awkward(length, seed=0, each=4):
    """`each` series of every kind: walks, noise, spikes, steps, waves, flat and nearly equal."""
    random, points = np.random.default_rng(seed), np.arange(length)
    noise = random.standard_normal((each, length))
    place = random.integers(length, size=(each, 1))
    kinds = [
        noise.cumsum(1),
        noise,
        (points == place) * 1e4 + noise * 1e-3,
        (points == place) * -1.0,
        (points >= place) * 3.0,
        np.sign(noise),
        np.cos(2 * np.pi * (points + place) / length),
        np.zeros((each, length)) + place,
        noise[0].cumsum() + noise * 1e-7,
        noise + 1e6,
        random.standard_cauchy((each, length)),
    ]
    return np.concatenate(kinds)


def summarizer(kernel_set, length, threads=1, **settings):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("COCONUT_KERNELS", kernel_set)
        return Settings("series", length, **settings).summarizer(threads)
