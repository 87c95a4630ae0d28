"""Part 3 of the demo: find the motif and the discord of a pulse that has one odd beat."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ... import open_recordings
from ...kernels.layout import Array
from ..terminal import print_line, print_table
from .checks import normalize_in_place, require_equal

_BEATS = 60
_SAMPLES_PER_BEAT = 80
_ODD_BEAT = 41  # counted from 1
_EXCLUSION = _SAMPLES_PER_BEAT // 2


def find_motif_and_discord() -> None:
    print_line(
        f"3. With no query at all: a pulse of {_BEATS} beats, of which beat {_ODD_BEAT} is odd."
    )
    pulse = _pulse()
    with open_recordings(None, _SAMPLES_PER_BEAT) as index:
        index.append("pulse", pulse)
        motif = index.motifs(exclusion=_EXCLUSION)
        discord = index.discords(exclusion=_EXCLUSION)
    windows = (motif.first, motif.second, discord.first)
    offsets = np.ravel([np.asarray(window.offsets) for window in windows])

    nearest = _scan_for_nearest_distances(pulse)
    closest_pair = np.sort(np.argsort(nearest)[:2])
    require_equal(offsets, [*closest_pair, nearest.argmax()])

    first, second, odd = map(_beat_at, offsets)
    print_line("These agree with a comparison of all pairs:")
    table = [
        ["  motif", f"beats {first} and {second}", f"{motif.distances[0]:.2f} apart"],
        ["  discord", f"beat {odd}", f"{discord.distances[0]:.2f} from its nearest"],
    ]
    print_table(table, left=(0, 1, 2))


def _pulse() -> Array:
    """Generate noisy beats. The odd beat's peak is three times as wide as the others."""
    phase = np.linspace(0, 1, _SAMPLES_PER_BEAT, endpoint=False)
    widths = np.where(np.arange(1, _BEATS + 1) == _ODD_BEAT, 0.12, 0.04)[:, None]
    beats = np.exp(-(((phase - 0.5) / widths) ** 2)) + 0.2 * np.sin(2 * np.pi * phase)
    noise = np.random.default_rng(2).normal(0, 0.02, beats.size)
    return np.asarray(beats.ravel() + noise)


def _beat_at(offset: int) -> int:
    """Return the beat, counted from 1, whose peak lies in the window at this offset."""
    return (int(offset) + _SAMPLES_PER_BEAT // 2 - 1) // _SAMPLES_PER_BEAT + 1


def _scan_for_nearest_distances(signal: Array) -> Array:
    """Return each window's distance to its nearest neighbour outside the exclusion zone."""
    windows = normalize_in_place(sliding_window_view(signal, _SAMPLES_PER_BEAT).copy())
    nearest = np.empty(len(windows))
    for offset, window in enumerate(windows):
        products = windows @ window
        products[max(offset - _EXCLUSION, 0) : offset + _EXCLUSION + 1] = -np.inf
        nearest[offset] = np.sqrt(2 * (_SAMPLES_PER_BEAT - products.max()))
    return nearest
