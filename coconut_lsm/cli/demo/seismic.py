"""Part 2 of the demo: watch a seismic station for an earthquake that repeats."""

import numpy as np

from ... import open_recordings
from ...kernels.layout import Array
from ..terminal import print_line
from .checks import normalize_in_place, require_equal, timed

_START = np.datetime64("2024-03-01T12:00", "s")
_RATE = 50
_MINUTES = 60
_CHANNELS = 3
_QUAKE_SAMPLES = 200
_QUAKE_STRENGTH_BY_OFFSET = {21_417: 4.0, 78_090: 1.5, 151_262: 2.5}
_MIN_CORRELATION = 0.5


def watch_a_station() -> None:
    print_line(
        f"2. An hour of three components at {_RATE} Hz arrives by the minute, under a watch."
    )
    signal, template = _signal_and_quake()
    onset = template[:, : _QUAKE_SAMPLES // 2]
    alerts: list[tuple[int, np.datetime64, float]] = []
    with open_recordings(None, "any", channels=_CHANNELS) as station:
        with station.watch(template, correlation=_MIN_CORRELATION) as watch:
            for minute, chunk in enumerate(np.split(signal, _MINUTES, axis=1)):
                station.append("DEMO", chunk, start=_START + 60 * minute, rate=_RATE)
                matches = watch.poll()
                columns = matches.offsets, matches.times, matches.correlations
                alerts += zip(*map(np.asarray, columns), strict=True)
        hits, seconds = timed(station.search_within, onset, correlation=_MIN_CORRELATION)
        expired = station.expire(_START + 60 * _MINUTES // 2)
        hits_after_expiry = station.search_within(onset, correlation=_MIN_CORRELATION)

    require_equal([offset for offset, _, _ in alerts], _scan_for(template, signal))
    onsets = _scan_for(onset, signal)
    require_equal(np.sort(np.asarray(hits.offsets)), onsets)
    require_equal(np.asarray(hits_after_expiry.offsets), onsets[onsets >= signal.shape[1] // 2])

    print_line("The alerts for a template of 4 s, which are those of a full scan:")
    for _, time, correlation in alerts:
        print_line(f"  {np.datetime_as_string(time, 'ms', 'UTC')}  correlation {correlation:.2f}")
    print_line(
        f"Queries may have any length: its first 2 s found {len(hits)} in {seconds * 1e3:.1f} ms."
    )
    print_line(f"Keeping only the last half hour dropped {expired:,} samples.")


def _signal_and_quake() -> tuple[Array, Array]:
    """Return noise in which one quake occurs several times, and that quake."""
    random = np.random.default_rng(1)
    decay = np.geomspace(1, 0.2, _QUAKE_SAMPLES)
    quake = random.standard_normal((_CHANNELS, _QUAKE_SAMPLES)) * decay
    signal = random.standard_normal((_CHANNELS, _RATE * 60 * _MINUTES))
    for offset, strength in _QUAKE_STRENGTH_BY_OFFSET.items():
        signal[:, offset : offset + _QUAKE_SAMPLES] += strength * quake
    return signal, quake


def _scan_for(template: Array, signal: Array) -> Array:
    """Return the offsets at which the mean correlation over the channels is high enough."""
    length = template.shape[1]
    averaging = np.full(length, 1 / length)
    correlation_sums = np.zeros(signal.shape[1] - length + 1)
    for channel, shape in zip(signal, normalize_in_place(template.copy()), strict=True):
        variances = np.correlate(channel**2, averaging) - np.correlate(channel, averaging) ** 2
        correlation_sums += np.correlate(channel, shape) / (length * np.sqrt(variances))
    return np.flatnonzero(correlation_sums / len(signal) >= _MIN_CORRELATION)
