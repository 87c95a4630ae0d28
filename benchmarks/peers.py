"""The other ways to search. Each is given its rows and queries already z-normalised."""

import importlib.util
import os
import shutil
import time
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from . import sized
from .ours import Contender
from .truth import matches
from .workloads import LENGTH, K, Workload, normalized, normalized_path, pieces, resident

CORES = len(os.sched_getaffinity(0))


class Peer(Contender):
    title: ClassVar[str]
    module: ClassVar[str] = "numpy"
    package: ClassVar[str] = "numpy"

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.library: Any = importlib.import_module(self.module)

    @classmethod
    def missing(cls) -> str | None:
        found = importlib.util.find_spec(cls.module)
        return None if found else f"{cls.package} is not installed"

    def prepared(self, queries: np.ndarray) -> np.ndarray:
        return normalized(queries).astype(np.float32)

    def source(self, workload: Workload, rows: int | None = None) -> np.ndarray:
        return resident(np.load(normalized_path(workload), mmap_mode="r")[:rows])

    def build(self, workload: Workload) -> float:
        """Index all the rows at once. Returns the seconds, without those for reading the rows."""
        rows = self.source(workload)
        start = time.perf_counter()
        self.open()
        self.add(rows)
        return time.perf_counter() - start

    def open(self) -> None:
        """Start again with no rows."""

    def add(self, rows: np.ndarray) -> None:
        raise NotImplementedError


class Scan(Peer):
    """Among normalised rows the nearest has the largest dot product."""

    title = "NumPy scan"

    def add(self, rows: np.ndarray) -> None:
        self.rows = np.array(rows)

    def search(self, queries: np.ndarray, k: int, **options: Any) -> np.ndarray:
        best, step = Largest(len(queries), k), max(4096, (1 << 17) // len(queries))
        for start in range(0, len(self.rows), step):
            best.offer(queries @ self.rows[start : start + step].T, start)
        return best.ids


class Largest:
    """The k largest scores of each query. Most pieces cost it one pass and no selection."""

    def __init__(self, queries: int, k: int) -> None:
        self.scores = np.full((queries, k), -np.inf, np.float32)
        self.ids = np.full((queries, k), -1)

    def offer(self, scores: np.ndarray, first: int) -> None:
        k, floors = self.ids.shape[1], self.scores.min(axis=1)
        for query in np.flatnonzero(scores.max(axis=1) > floors):
            if first:
                places = np.flatnonzero(scores[query] > floors[query])
            else:
                places = np.argpartition(scores[query], -k)[-k:]
            joined = np.concatenate([self.scores[query], scores[query, places]])
            kept = np.argpartition(joined, -k)[-k:]
            self.scores[query] = joined[kept]
            self.ids[query] = np.concatenate([self.ids[query], places + first])[kept]


class Flat(Peer):
    title, module, package = "FAISS flat", "faiss", "faiss-cpu"

    def open(self) -> None:
        self.index = self.library.IndexFlatL2(LENGTH)

    def add(self, rows: np.ndarray) -> None:
        if not self.index.is_trained:
            self.index.train(np.ascontiguousarray(rows[:: max(1, min(20, len(rows) // 2000))]))
        self.index.add(rows)

    def search(self, queries: np.ndarray, k: int, **options: Any) -> np.ndarray:
        return self.index.search(queries, k)[1]


class Panorama(Flat):
    """It probes every list, so it is exact. One query is shared among the cores."""

    title = "FAISS IVF Panorama"

    def open(self) -> None:
        lists = sized(256, 4)
        self.index = self.library.index_factory(LENGTH, f"PCA{LENGTH},IVF{lists},FlatPanorama16")
        self.lists = self.library.extract_index_ivf(self.index)
        self.lists.nprobe = lists

    def search(self, queries: np.ndarray, k: int, **options: Any) -> np.ndarray:
        self.lists.parallel_mode = int(len(queries) == 1)
        return self.index.search(queries, k)[1]


class RaBitQ(Flat):
    """Approximate. It measures the 20 k best candidates again, exactly."""

    title = "FAISS RaBitQ"

    def open(self) -> None:
        self.index = self.library.index_factory(LENGTH, f"RR,IVF{sized(1000, 8)},RaBitQfs,RFlat")
        self.lists = self.library.extract_index_ivf(self.index)
        self.library.ParameterSpace().set_index_parameter(self.index, "k_factor_rf", 20)

    def search(self, queries: np.ndarray, k: int, **options: Any) -> np.ndarray:
        self.lists.nprobe = options["nprobe"]
        return self.index.search(queries, k)[1]


class Scann(Peer):
    """Approximate. It takes unit rows, of which the nearest has the largest dot product."""

    title, module, package = "ScaNN", "scann", "scann"

    def train(self, sample: np.ndarray, probes: int) -> None:
        """ScaNN cannot be empty, so the sample stays, under negative ids, until the first `put`."""
        self.sample_ids = list(range(-len(sample), 0))
        builder = self.library.scann_ops_pybind.builder(self._unit(sample), K, "dot_product")
        builder.tree(sized(500, 4), sized(probes, 4)).score_ah(2, 0.2).reorder(300)
        self.index = builder.build(docids=list(self.sample_ids))
        self.index.set_num_threads(CORES)

    def put(self, rows: np.ndarray, ids: np.ndarray) -> None:
        self.index.upsert(ids.tolist(), self._unit(rows), batch_size=1024)
        if self.sample_ids:
            self.index.delete(self.sample_ids)
            self.sample_ids = []

    def delete(self, ids: np.ndarray) -> None:
        self.index.delete(ids.tolist())

    def search(self, queries: np.ndarray, k: int, **options: Any) -> np.ndarray:
        per_core = -(-len(queries) // CORES)
        ids, _ = self.index.search_batched_parallel(self._unit(queries), k, batch_size=per_core)
        return np.array(ids)

    @staticmethod
    def _unit(rows: np.ndarray) -> np.ndarray:
        return rows * np.float32(LENGTH**-0.5)


class Lance(Peer):
    """A table with no vector index, which is how LanceDB searches exactly."""

    title, module, package = "LanceDB", "lancedb", "lancedb"

    def open(self) -> None:
        import pyarrow

        self.arrow, self.rows = pyarrow, 0
        vector = pyarrow.list_(pyarrow.float32(), LENGTH)
        schema = pyarrow.schema([("id", pyarrow.int64()), ("vector", vector)])
        database = self.library.connect(self.folder)
        self.table = database.create_table("series", schema=schema, mode="overwrite")

    def add(self, rows: np.ndarray) -> None:
        vectors = self.arrow.FixedSizeListArray.from_arrays(rows.reshape(-1), LENGTH)
        ids = np.arange(self.rows, self.rows + len(rows))
        self.table.add(self.arrow.table({"id": ids, "vector": vectors}))
        self.rows += len(rows)

    def search(self, queries: np.ndarray, k: int, **options: Any) -> np.ndarray:
        asked = (self.table.search(query).select(["id", "_distance"]).limit(k) for query in queries)
        return np.array([one.to_arrow()["id"].to_numpy() for one in asked])

    def close(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


class Daisy(Peer):
    module, package = "daisy", "daisy-exact-search"

    def open(self) -> None:
        self.index, self.rows = self.create(), None
        self.index.setNumThreads(CORES)

    def create(self) -> Any:
        raise NotImplementedError

    def source(self, workload: Workload, rows: int | None = None) -> np.ndarray:
        """DaiSy may search the caller's array, so it gets one in ordinary memory."""
        return np.array(super().source(workload, rows))

    def add(self, rows: np.ndarray) -> None:
        if self.rows is None:
            self.rows = rows
            self.index.buildIndex(rows)
        else:
            self.index.insertBatch(rows)

    def search(self, queries: np.ndarray, k: int, **options: Any) -> np.ndarray:
        return self.index.searchIndex(queries, k)[0].astype(np.int64)

    def close(self) -> None:
        self.index = None  # its destructor removes its temporary files


class Messi(Daisy):
    title = "DaiSy Messi"

    def __init__(self, folder: Path, dtw: int | None = None) -> None:
        super().__init__(folder)
        self.dtw = dtw

    def create(self) -> Any:
        kinds = self.library.DistanceType
        index = self.library.Messi(kinds.DTW if self.dtw else kinds.L2_SQUARED)
        if self.dtw:
            index.setWarpingWindow(self.dtw)
        return index


class DaisyCoconut(Daisy):
    title = "DaiSy Coconut"

    def create(self) -> Any:
        return self.library.Coconut(self.library.DistanceType.L2_SQUARED)


class Profiler(Peer):
    """Only the distance profile is timed. Picking the matches from it is left off the clock."""

    def prepare(self, samples: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> None:
        """Take a recording, and the statistics of its windows of one length."""
        self.samples, self.means, self.deviations = samples.astype(np.float64), means, deviations
        self.flat = deviations == 0

    def profile(self, query: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def answer(
        self, queries: np.ndarray, k: int, together: bool = False, **options: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        seconds, offsets = [], []
        for query in normalized(queries):
            start = time.perf_counter()
            profile = self.profile(query)
            seconds.append(time.perf_counter() - start)
            offsets.append(matches(profile, options["exclusion"], k))
        return np.array(seconds), np.array(offsets)


class Mass(Profiler):
    title, module, package = "stumpy.mass", "stumpy", "stumpy"

    def profile(self, query: np.ndarray) -> np.ndarray:
        known = {"M_T": self.means, "Σ_T": self.deviations, "T_subseq_isconstant": self.flat}
        return self.library.mass(query, self.samples, **known)


class Fft(Profiler):
    """The recording's spectrum is kept. The profile has the distances' order, not their values."""

    title = "NumPy FFT"

    def prepare(self, samples: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> None:
        self.spectrum, self.size = np.fft.rfft(samples), len(samples)
        self.weights = (-1 / deviations).astype(samples.dtype)

    def profile(self, query: np.ndarray) -> np.ndarray:
        spectrum = np.fft.rfft(query.astype(self.weights.dtype), self.size).conj()
        return np.fft.irfft(self.spectrum * spectrum, self.size)[: len(self.weights)] * self.weights


class Detector(Peer):
    title, module, package = "correlation_detector", "obspy", "obspy"

    def add(self, rows: np.ndarray, rate: float = 1) -> None:
        self.rate = rate
        self.stream = self._stream(rows)

    def _stream(self, rows: np.ndarray) -> Any:
        headers = ({"channel": f"HH{n}", "sampling_rate": self.rate} for n in range(len(rows)))
        return self.library.Stream(list(map(self.library.Trace, rows.astype(np.float64), headers)))

    def detect(self, template: np.ndarray, correlation: float) -> tuple[float, np.ndarray]:
        """The seconds to find detections a template apart, and the correlation at each offset."""
        from obspy.signal.cross_correlation import correlation_detector

        asked, apart = self._stream(template), template.shape[1] / self.rate
        start = time.perf_counter()
        _, (correlations,) = correlation_detector(self.stream, asked, correlation, apart)
        return time.perf_counter() - start, correlations.data


def write_and_sync(path: str, workload: Workload, rows: int) -> float:
    """The seconds that the disk alone needs for these rows."""
    source = resident(workload.rows[:rows])
    begun = time.perf_counter()
    with open(path, "wb") as file:
        for piece in pieces(source, 8192):
            file.write(piece.data)
        file.flush()
        os.fsync(file.fileno())
    seconds = time.perf_counter() - begun
    os.unlink(path)
    return seconds
