import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

from coconut_lsm.readers import read

from ..assemble.test_channels import whole

STEP = 2 / 1440
CADENCES = np.r_[0:40, 43:90, 5000:5030]
FLUX = np.random.default_rng(0).normal(1000, 5, len(CADENCES)).astype(np.float32)
TESS = {"BJDREFI": 2457000, "BJDREFF": 0.0, "TIMESYS": "TDB", "TIMEUNIT": "d", "TIMEDEL": STEP}


def table(name="LIGHTCURVE", header=(), unit=None, **columns):
    hdu = fits.BinTableHDU(np.rec.fromarrays(columns.values(), names=list(columns)), name=name)
    hdu.header.update(header)
    if unit:
        hdu.columns[0].unit = unit
    return hdu


@pytest.fixture
def star(tmp_path):
    def write(*tables):
        fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / "x.fits", overwrite=True)
        return tmp_path / "x.fits"

    return write


def spread(values, cadences=CADENCES):
    expected = np.full(cadences[-1] + 1, np.nan)
    expected[cadences] = values
    return expected


def test_a_mission_s_light_curve_has_its_flux_gaps_and_clock(star):
    # The barycentric correction stretches the times, by more than a cadence over the long gap.
    times = 1500.5 + CADENCES * STEP * np.where(CADENCES < 5000, 1, 1.00015)
    times[7] = np.nan
    columns = {"SAP_FLUX": FLUX * 2, "PDCSAP_FLUX": FLUX, "PDCSAP_FLUX_ERR": FLUX / 99}
    curve = table(
        header=TESS, TIME=times, CADENCENO=CADENCES + 70444, **columns, QUALITY=CADENCES // 5029
    )
    path = star(curve, table("GTI", START=[1.0], STOP=[2.0]), fits.ImageHDU(np.eye(3)))
    expected, lines = spread(np.where(np.isnan(times), np.nan, FLUX)), []
    assert_equal(whole(path, report=lines.append), {"x": expected})
    assert "4,914 missing cadences" in lines[0] and "kept 1 cadences that 'QUALITY'" in lines[0]
    assert_equal(whole(path, channel="sap_flux"), {"x:SAP_FLUX": expected * 2})
    assert_array_equal(whole(path, channels="all")["x"], [expected * 2, expected])
    first = next(read(path))
    assert first.rate == 1 / 120
    # JD 2458500.5 is midnight, and TDB was then 69.184 s ahead of UTC, give or take 2 ms.
    late = first.start - np.datetime64("2019-01-16T23:58:50.816")
    assert abs(late) < np.timedelta64(2, "ms")


@pytest.mark.parametrize(
    ("name", "zero", "step", "unit", "header", "start"),
    [
        ("TIME", 0, 120, "s", {"MJDREF": 58500, "TIMEZERO": 5}, "2019-01-17T00:00:05"),
        (
            "TIME",
            0,
            120,
            "s",
            {"MJDREFI": 58500, "MJDREFF": 0.5, "TIMESYS": "TAI"},
            "2019-01-17T11:59:23",
        ),
        ("MJD", 58500, STEP, None, {}, "2019-01-17"),
        ("time", 1500.5, STEP, "BJD - 2457000, days", {"TIMESYS": "UTC"}, "2019-01-17"),
        ("TIME", 1500.5, STEP, "btjd", {"TIMESYS": "UTC"}, "2019-01-17"),
        ("TIME", 1500.5, STEP, "d", {}, None),
        ("BJD", 1500.5, STEP, None, {}, None),
        ("TIME", 0, 120, "s", {"MJDREF": 58500, "TIMESYS": "LOCAL"}, None),
    ],
)
def test_the_start_is_given_only_where_the_file_states_it(
    star, name, zero, step, unit, header, start
):
    path = star(
        table("LC", header, unit, **{name: (zero + CADENCES * step)[::-1]}, RATE=FLUX[::-1])
    )
    assert_array_equal(whole(path)["x"], spread(FLUX))
    first = next(read(path))
    assert first.rate == pytest.approx(1 / 120, 1e-8)
    assert first.start == (start and np.datetime64(start, "ns"))


def test_times_with_no_unit_give_gaps_but_no_clock(star):
    path = star(table(TIME=CADENCES * 0.02, FLUX=FLUX))
    assert_array_equal(whole(path)["x"], spread(FLUX))
    assert next(read(path)).rate is None
    assert next(read(path, rate=2)).rate == 2


def test_uneven_times_are_refused_until_they_are_set_aside(star, refusal):
    times = np.random.default_rng(0).uniform(0.5, 3, len(FLUX)).cumsum()
    for odd in (times, np.r_[0, 0, 1 : len(FLUX) - 1]):
        path = star(table(TIME=odd, FLUX=FLUX))
        assert "--time-column none" in refusal(path)
        assert_array_equal(whole(path, time_column="none")["x"], FLUX)


def test_it_asks_which_table_time_and_flux(star, refusal):
    path = star(table("A", TIME=CADENCES, FLUX=FLUX), table("B", TIME=CADENCES, g=FLUX, r=-FLUX))
    assert "--array A" in refusal(path)
    assert "--channel" in refusal(path, array="B")
    assert_equal(whole(path, array="b", channel="r"), {"x:B:r": spread(-FLUX)})
    path = star(table(when=CADENCES, FLUX=FLUX))
    assert "--time-column" in refusal(path)
    assert_array_equal(whole(path, time_column="when")["x"], spread(FLUX))


def test_integers_are_scaled_and_their_null_is_a_gap(star):
    path = star(table(TIME=np.arange(4.0), COUNTS=np.array([1, -99, 3, 4], np.int16)))
    for key, value in {"TNULL2": -99, "TSCAL2": 0.1, "TZERO2": 7.0}.items():
        fits.setval(path, key, value=value, ext=1)
    assert_allclose(whole(path)["x"], [7.1, np.nan, 7.3, 7.4])


def test_images_pixels_and_a_file_cut_short_are_refused(star, saved, refusal):
    assert "no table" in refusal(star(fits.ImageHDU(np.eye(3))))
    pixels = np.zeros(9, [("TIME", "f8"), ("FLUX", "f4", (2, 2)), ("POS_CORR1", "f4")])
    assert "pixels" in refusal(star(fits.BinTableHDU(pixels)))
    content = star(table(TIME=CADENCES, FLUX=FLUX)).read_bytes()
    assert "shorter than its header" in refusal(saved(content[:-2500], "y.fits"))
