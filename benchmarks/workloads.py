"""The rows and queries that the benchmarks run on.

Real recordings come from the folder in COCONUT_DATA. Without it, or with COCONUT_BENCH=tiny,
generated signals of the same character stand in. Rows are cached under build/workloads/.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from . import BUILD, TINY, sized

LENGTH, QUERIES, K = 256, 100, 10
_BROAD_COMPONENTS = 3
_BROAD_SAMPLES = sized(330_000, 2000)  # of each component, for the rows; the queries follow them
ROWS = {
    "walk": 2_000_000,
    "seismic": 10**6,
    "ecg": 10**6,
    "astro": 320_000,
    "band": 10**6,
    "broad": _BROAD_COMPONENTS * (_BROAD_SAMPLES - LENGTH + 1),
}
NAMES = tuple(ROWS)
MEASURED = sized(NAMES, ("walk",))  # by the benchmarks that run once for each workload
BATCH = sized(20_000, 500)
CACHE = BUILD / "workloads"

_STRIDES = {"seismic": 4, "ecg": 5, "astro": 1, "band": 4}
_PIECE = 4096


@dataclass(frozen=True)
class Workload:
    name: str
    path: Path  # a float32 .npy file of (rows, length), not normalised
    queries: np.ndarray  # float32 (QUERIES, length), from another source than the rows
    real: bool

    @property
    def rows(self) -> np.ndarray:
        """A fresh read-only map, so that a Workload is cheap to send to another process."""
        return np.load(self.path, mmap_mode="r")


def load(name: str, rows: int | None = None, length: int = LENGTH) -> Workload:
    """The workload `name`, at its standard size or with `rows` rows. Only walks vary in length."""
    if name not in ROWS:
        raise ValueError(f"there is no workload {name!r}. Choose from {', '.join(NAMES)}.")
    if name != "walk" and length != LENGTH:
        raise ValueError(f"the {name} workload has length {LENGTH}. For other lengths, use walk.")
    count = sized(ROWS[name], 4000) if rows is None else rows
    real = name != "walk" and data_folder() is not None
    path = CACHE / f"{name}-{'real' if real else 'generated'}-{count}x{length}.npy"
    if not path.exists():
        save(path, (count, length), _row_pieces(name, count, length))
    return Workload(name, path, queries(name, length), real)


def data_folder() -> Path | None:
    folder = os.environ.get("COCONUT_DATA")
    return Path(folder) if folder and not TINY else None


def recording(name: str, samples: int) -> np.ndarray:
    """The whole real recording, or else a stand-in of `samples` samples."""
    if name == "band":
        return band_passed(recording("seismic", samples))
    if folder := data_folder():
        return np.load(folder / "recordings" / f"{name}.npy")
    return _STAND_INS[name](np.random.default_rng(1), samples).astype(np.float32)


def band_passed(samples: np.ndarray) -> np.ndarray:
    """As seismologists search them: at 100 Hz, this keeps 2 to 8 Hz."""
    from scipy import signal

    sections = signal.butter(4, [0.04, 0.16], "band", output="sos")
    return signal.sosfilt(sections, samples).astype(np.float32)


def ambient_noise(samples: int) -> np.ndarray:
    """Three band-passed components: the real hour, or else a stand-in of `samples` samples."""
    if folder := data_folder():
        return band_passed(np.load(folder / "channels" / "noise.npy"))
    return band_passed(np.random.default_rng(1).standard_normal((3, samples)))


def templates(name: str, samples: np.ndarray, length: int, count: int) -> np.ndarray:
    """The workload's queries, cut to `length`; or if it has none so long, the recording's own."""
    if name in _STAND_INS and length <= LENGTH:
        return queries(name)[:count, :length]
    places = np.linspace(0, len(samples) - length, count + 2).astype(int)[1:-1]
    return sliding_window_view(samples, length)[places]


def queries(name: str, length: int = LENGTH) -> np.ndarray:
    if name == "walk":
        return walks(QUERIES, length, seed=(2, 0))
    if name == "broad":
        rest = sliding_window_view(_broadband()[:, _BROAD_SAMPLES:], LENGTH, axis=1)
        places = np.linspace(0, rest.shape[0] * rest.shape[1] - 1, QUERIES).astype(int)
        return rest[np.unravel_index(places, rest.shape[:2])]
    if name == "band":  # from the part of the recording that follows the rows
        used = sized(ROWS[name], 4000) * _STRIDES[name] + LENGTH
        rest = sliding_window_view(recording(name, used + 4 * QUERIES * LENGTH)[used:], LENGTH)
        return rest[np.linspace(0, len(rest) - 1, QUERIES).astype(int)]
    if folder := data_folder():
        return np.load(folder / "queries" / f"{name}.npy").astype(np.float32)
    signal = _STAND_INS[name](np.random.default_rng(2), QUERIES * 4 * LENGTH)
    return signal.reshape(QUERIES, -1)[:, :LENGTH].astype(np.float32)


def walks(rows: int, length: int = LENGTH, seed: int | tuple[int, int] = 0) -> np.ndarray:
    """Running sums of standard normal steps."""
    steps = np.random.default_rng(seed).standard_normal((rows, length), np.float32)
    return np.cumsum(steps, axis=1, out=steps)


def walk_pieces(rows: int, length: int = LENGTH) -> Iterator[np.ndarray]:
    """The walk workload, piece by piece. A smaller workload is the start of a larger one."""

    def piece(start: int) -> np.ndarray:
        return walks(min(_PIECE, rows - start), length, seed=(1, start))

    starts = range(0, rows, _PIECE)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for first in range(0, len(starts), 8):
            yield from pool.map(piece, starts[first : first + 8])


def summed_walks(rows: int) -> Iterator[np.ndarray]:
    """Distinct walks at the cost of one addition: each is the sum of two stored ones.

    Every batch reuses one buffer.
    """
    stored, batch = load("walk", 3 * BATCH).rows, np.empty((BATCH, LENGTH), np.float32)
    for lap, start in enumerate(range(0, rows, BATCH)):
        np.add(stored[:BATCH], stored[BATCH + lap : 2 * BATCH + lap], out=batch)
        yield batch[: rows - start]


def pieces(rows: np.ndarray, size: int = _PIECE) -> Iterator[np.ndarray]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


def normalized(rows: np.ndarray) -> np.ndarray:
    """Z-normalised in float64. A flat series becomes zeros."""
    values = np.array(rows, np.float64)
    values -= values.mean(axis=-1, keepdims=True)
    deviation = np.sqrt(np.einsum("...i,...i", values, values) / values.shape[-1])
    varies = np.max(rows, axis=-1) > np.min(rows, axis=-1)  # Their difference may overflow int8.
    values /= np.where(varies, deviation, np.inf)[..., None]
    return values


def normalized_path(workload: Workload) -> Path:
    """The rows as the peers get them: z-normalised, in a float32 .npy file."""
    path = workload.path.with_suffix(".normalized.npy")
    if not path.exists():
        save(path, workload.rows.shape, map(normalized, pieces(workload.rows, 512)))
    return path


def resident(rows: np.ndarray) -> np.ndarray:
    """Touch every page of mapped rows, so that no timing pays for reading its input."""
    plain = np.asarray(rows)
    plain.reshape(-1)[:: 4096 // plain.itemsize].sum()
    return plain


def save(path: Path, shape: tuple[int, int], parts: Iterable[np.ndarray]) -> None:
    """Write float32 rows as .npy. An interrupted write leaves nothing at `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            header = {"descr": "<f4", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for part in parts:
                file.write(np.ascontiguousarray(part, "<f4").data)
            file.flush()
            os.fsync(file.fileno())  # or its write-back would run beside a timing
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _row_pieces(name: str, count: int, length: int) -> Iterator[np.ndarray]:
    if name == "walk":
        return walk_pieces(count, length)
    if name == "broad":
        return _broad_pieces(count)
    return pieces(_windows(name, count))


def _broad_pieces(count: int) -> Iterator[np.ndarray]:
    """Yield the first windows of each component, in equal shares."""
    if count > ROWS["broad"]:
        raise ValueError(f"the broad workload has only {ROWS['broad']:,} rows. Ask for fewer.")
    for number, samples in enumerate(_broadband()):
        share = len(range(number, count, _BROAD_COMPONENTS))
        yield from pieces(sliding_window_view(samples, LENGTH)[:share])


def _broadband() -> np.ndarray:
    """Return three components of differenced ambient noise, or else a stand-in."""
    if folder := data_folder():
        return np.diff(np.load(folder / "channels" / "noise.npy")).astype(np.float32)
    rng = np.random.default_rng(1)
    samples = _BROAD_SAMPLES + QUERIES * LENGTH
    slow = np.array([_drift(rng, samples, 8) for _ in range(_BROAD_COMPONENTS)])
    return (slow + 0.5 * rng.standard_normal(slow.shape)).astype(np.float32)


def _windows(name: str, count: int) -> np.ndarray:
    """At the workload's stride, or a smaller one if the real recording is too short for it."""
    every = sliding_window_view(recording(name, count * _STRIDES[name] + LENGTH), LENGTH)
    if count > len(every):
        raise ValueError(f"the {name} recording has only {len(every):,} windows. Ask for fewer.")
    return every[:: min(_STRIDES[name], len(every) // max(1, count))][:count]


def _drift(rng: np.random.Generator, samples: int, period: int) -> np.ndarray:
    """Noise that changes over about `period` samples."""
    knots = rng.standard_normal(samples // period + 2)
    return np.interp(np.arange(samples) / period, np.arange(len(knots)), knots)


def _seismic(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Slow swell, with bursts of faster shaking."""
    bursts = np.exp(1.2 * _drift(rng, samples, 3000) - 1.5)
    shaking = _drift(rng, samples, 5) + 0.3 * rng.standard_normal(samples)
    return 1000 * (_drift(rng, samples, 40) + bursts * shaking)


def _ecg(rng: np.random.Generator, samples: int) -> np.ndarray:
    """Beats of five waves, whose rate and heights wander."""
    phase = np.cumsum(np.exp(0.15 * _drift(rng, samples, 1500)) / 290) % 1
    signal = 0.1 * _drift(rng, samples, 400) + 0.012 * rng.standard_normal(samples)
    waves = [(0.2, 0.03, 0.15), (0.37, 0.01, -0.15), (0.4, 0.012, 1), (0.43, 0.01, -0.25)]
    for centre, width, height in [*waves, (0.7, 0.06, 0.3)]:
        heights = height * (1 + 0.3 * _drift(rng, samples, 5000))
        signal += heights * np.exp(-0.5 * ((phase - centre) / width) ** 2)
    return np.round(1024 + 200 * signal)


def _astro(rng: np.random.Generator, samples: int) -> np.ndarray:
    """A steady star: almost white noise, tiny beside its mean."""
    return 1 + 1e-4 * (rng.standard_normal(samples) + 0.3 * _drift(rng, samples, 100))


_STAND_INS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "seismic": _seismic,
    "ecg": _ecg,
    "astro": _astro,
}
