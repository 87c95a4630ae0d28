"""The figures of /metrics."""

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
        own = self._registry = CollectorRegistry()
        ProcessCollector(registry=own)
        self._requests = Counter(
            "coconut_requests", "Requests answered.", ["route", "status"], registry=own
        )
        self._seconds = Histogram(
            "coconut_request_seconds", "Time to answer.", ["route"], registry=own, buckets=_SECONDS
        )
        self._meters: dict[tuple[str, int], tuple[Counter, Histogram]] = {}
        self.in_progress = Gauge("coconut_requests_in_progress", "Requests held.", registry=own)
        self.added = Counter("coconut_added", "Series or samples stored.", registry=own)
        self._rows = Gauge("coconut_rows", "Live series, windows, or else samples.", registry=own)
        self._runs = Gauge("coconut_runs", "Runs on disk.", registry=own)
        self._disk = Gauge("coconut_disk_bytes", "Size of the index.", registry=own)

    def answered(self, scope: Scope, status: int, seconds: float) -> None:
        """Labels come from our routes, never from the caller, so their number is bounded."""
        matched, route = scope.get("route"), "other"
        if matched and scope["method"] in matched.methods:
            route = f"{scope['method']} {matched.path_format}"
        if not (meters := self._meters.get((route, status))):
            meters = self._requests.labels(route, status), self._seconds.labels(route)
            self._meters[route, status] = meters
        meters[0].inc()
        meters[1].observe(seconds)

    def text(self, stats: dict[str, Any]) -> bytes:
        of_recordings = "samples" if stats["length"] == "any" else "windows"
        self._rows.set(stats["series" if stats["kind"] == "series" else of_recordings])
        self._runs.set(len(stats["runs"]))
        self._disk.set(stats["disk_bytes"])
        return generate_latest(self._registry)
