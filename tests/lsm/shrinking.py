"""Thresholds small enough that a few hundred rows meet all that billions do."""

import sys

SIZES = {
    "BUFFER_ROWS": 12,
    "SMALL_RUN_ROWS": 40,
    "MOST_SMALL_RUNS": 2,
    "LEVEL_0_RUNS": 2,
    "SLOW_RUNS": 3,
    "LEVEL_1_BYTES": 4000,
    "MOST_RUN_BYTES": 60_000,
    "SCANNED_ROWS": 8,
    "FEW_ROWS": 3,
    "SMALL_LOG": 1500,
    "WASTEFUL_LOG": 2000,
    "INDEX_SECTION_ROWS": 16,
    "SCAN_ROWS": 64,
    "FAN_IN": 3,
}


def shrink(monkeypatch):
    """Set each constant wherever the package has imported it."""
    modules = [module for name, module in sys.modules.items() if name.startswith("coconut_lsm.")]
    for name, size in SIZES.items():
        holders = [module for module in modules if name in vars(module)]
        assert holders, f"no module has {name} any more"
        for module in holders:
            monkeypatch.setattr(module, name, size)
