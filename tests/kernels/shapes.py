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


def _noise(random, size):
    return random.standard_normal(size)


def _patched(random, signal, longest, values):
    """With stretches of up to `longest` samples, each set to one of the values."""
    for start in random.integers(len(signal), size=1 + len(signal) // longest):
        signal[start : start + random.integers(1, longest)] = random.choice(values)
    return signal


# Each makes a recording, from a generator and a size.
SIGNALS = {
    "noise": _noise,
    "walk": lambda r, n: _noise(r, n).cumsum(),
    "spikes": lambda r, n: 1e-3 * _noise(r, n) + 1e12 * (r.random(n) < 0.002),
    "high level": lambda r, n: 1e9 + 1e-4 * _noise(r, n),
    "last bits": lambda r, n: 1 + r.integers(3, size=n) * 2.0**-52,
    "huge": lambda r, n: 1e300 * _noise(r, n),
    "subnormal": lambda r, n: 5e-324 * r.integers(-50, 50, n),
    "every size": lambda r, n: _noise(r, n) * 10.0 ** r.integers(-320, 300, n)[np.arange(n) // 150],
    "fading": lambda r, n: _noise(r, n) * np.exp(np.linspace(0, -100, n)),
    "steps": lambda r, n: 1e7 * (r.random(n) < 0.005).cumsum() + _noise(r, n),
    "ramp": lambda r, n: np.arange(n, dtype="f8"),
    "periodic": lambda r, n: np.resize(_noise(r, 23), n),
    "short flats": lambda r, n: _patched(r, _noise(r, n), 30, [0, 0.1, 1e6]),
    "long flats": lambda r, n: _patched(r, _noise(r, n), 1200, [0, 0.1, 1e6]),
    "short gaps": lambda r, n: np.where(r.random(n) < 0.003, np.nan, _noise(r, n)),
    "gaps and flats": lambda r, n: _patched(r, _noise(r, n), 900, [np.nan, 0, 3]),
}
