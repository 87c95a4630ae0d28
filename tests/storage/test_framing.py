import pytest

from coconut_lsm import CorruptionError, FormatVersionError
from coconut_lsm.storage import framing
from tests.durability.damage import flipped

MAGIC = b"COCONUTM"


def test_a_newer_version_asks_for_an_upgrade():
    framing.check_stamp(framing.stamp(MAGIC), MAGIC, "file")
    with pytest.raises(FormatVersionError, match=r"file has format version .* Upgrade"):
        framing.check_stamp(framing.stamp(MAGIC, framing.FORMAT_VERSION + 1), MAGIC, "file")


def test_no_flipped_bit_passes_for_a_newer_version():
    for bit in range(8 * framing.STAMP_BYTES):
        with pytest.raises(CorruptionError):
            framing.check_stamp(flipped(framing.stamp(MAGIC), *divmod(bit, 8)), MAGIC, "file")


def test_a_frame_notices_every_flipped_bit_and_every_cut():
    data = framing.frame({"rows": [1, 2]})
    assert framing.unframe(b"ab" + data, 2, "file") == ({"rows": [1, 2]}, 2 + len(data))
    flips = [flipped(data, *divmod(bit, 8)) for bit in range(8 * len(data))]
    for harmed in flips + [data[:size] for size in range(len(data))]:
        with pytest.raises(CorruptionError, match="file is damaged"):
            framing.unframe(harmed, 0, "file")
