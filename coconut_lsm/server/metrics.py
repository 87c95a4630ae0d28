"""The counts and timings that /metrics reports."""

from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    generate_latest,
)
from starlette.types import Scope

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)


class Metrics:
    def __init__(self) -> None:
        registry = self._registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._requests = Counter(
            "coconut_requests", "Requests answered.", ["route", "status"], registry=registry
        )
        self._seconds = Histogram(
            "coconut_request_seconds",
            "Time to answer.",
            ["route"],
            registry=registry,
            buckets=_SECONDS,
        )
        self._meters: dict[tuple[str, int], tuple[Counter, Histogram]] = {}
        self.in_progress = Gauge(
            "coconut_requests_in_progress", "Requests held.", registry=registry
        )
        self.added = Counter("coconut_added", "Series or samples stored.", registry=registry)
        self._rows = Gauge(
            "coconut_rows", "Live series, windows, or else samples.", registry=registry
        )
        self._runs = Gauge("coconut_runs", "Runs on disk.", registry=registry)
        self._disk = Gauge("coconut_disk_bytes", "Size of the index.", registry=registry)

    def record_request(self, scope: Scope, status: int, seconds: float) -> None:
        """Count a request. Its label is one of our routes, so a caller cannot add new labels."""
        matched = scope.get("route")
        route = "other"
        if matched and scope["method"] in matched.methods:
            route = f"{scope['method']} {matched.path_format}"
        if (route, status) not in self._meters:
            meters = self._requests.labels(route, status), self._seconds.labels(route)
            self._meters[route, status] = meters
        counter, histogram = self._meters[route, status]
        counter.inc()
        histogram.observe(seconds)

    def text(self, stats: dict[str, Any]) -> bytes:
        """Render every metric. `stats` is the index's `stats()`."""
        if stats["kind"] == "series":
            self._rows.set(stats["series"])
        else:
            self._rows.set(stats["samples" if stats["length"] == "any" else "windows"])
        self._runs.set(len(stats["runs"]))
        self._disk.set(stats["disk_bytes"])
        return generate_latest(self._registry)
