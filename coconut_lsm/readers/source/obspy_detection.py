"""Detect which of ObsPy's waveform formats a file is in.

ObsPy's own detection tries to unpickle the file, which is unsafe. This module instead runs ObsPy's
test for each format on a fixed list, and the reader then tells ObsPy the format.
"""

import warnings
from contextlib import suppress

from .source import Source

_STRICTLY_TESTED = (
    "SAC", "SLIST", "TSPAIR", "GSE2", "GSE1", "SEISAN", "SACXY", "Q", "SH_ASC", "Y", "SEGY", "SEG2",
    "CSS", "NNSA_KB_CORE", "AH", "PDAS", "KINEMETRICS_EVT", "GCF", "KNET", "REFTEK130", "RG16",
    "MSEED",  # This finds a full SEED volume, which does not begin with a data record.
)  # fmt: skip
# ObsPy's tests for these formats also accept files that are not seismic at all.
_LOOSELY_TESTED = ("SU", "WIN", "DMX", "CYBERSHAKE", "ALSEP_PSE", "ALSEP_WTN", "ALSEP_WTH")


def detect_obspy_format(source: Source, known_to_be_seismic: bool = False) -> str | None:
    """Return ObsPy's name for the format of the source, or None if no format fits.

    The formats with loose tests are tried only if the file is `known_to_be_seismic`, for example
    from its suffix or from the option `format`.
    """
    source.import_library("obspy", "seismic")
    metadata = source.import_library("importlib.metadata", "seismic")
    plugins = metadata.distribution("obspy").entry_points
    path = source.path_on_disk()
    formats = _STRICTLY_TESTED + _LOOSELY_TESTED if known_to_be_seismic else _STRICTLY_TESTED
    for format in formats:
        for plugin in plugins.select(group=f"obspy.plugin.waveform.{format}", name="isFormat"):
            with suppress(Exception), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                is_format = plugin.load()
                if is_format(path):
                    return format
    return None
