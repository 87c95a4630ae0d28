"""ObsPy and pandas objects as queries and values: channels are never silently crossed."""

import warnings

import numpy as np
import obspy
import pandas as pd
import pytest
import wfdb
from numpy.testing import assert_array_equal

import coconut_lsm
from coconut_lsm import InputError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NOON = obspy.UTCDateTime("2024-03-01T12:00")
SAMPLES = np.random.default_rng(0).standard_normal((6, 1000))
IDS = [f"XX.{station}..HH{code}" for station in "AB" for code in "ZNE"]


def stream(rows=(2, 1, 0), rate=50, delays=None):
    traces = []
    for row in rows:
        start = NOON + (delays or {}).get(row, 0)
        traces.append(obspy.Trace(SAMPLES[row].copy(), {"sampling_rate": rate, "starttime": start}))
        traces[-1].id = IDS[row]
    return obspy.Stream(traces)


def cut(traces, second):
    return traces.slice(NOON + second, NOON + second + 1)


def ragged(traces):
    """Each is cut at its own nearest samples, so one that is 6 ms late begins a sample earlier."""
    return obspy.Stream([cut(trace, 2.012) for trace in traces])


def holding(source, count, **options):
    index = coconut_lsm.open_recordings(None, "any", channels=count)
    index.load(source, **options)
    return index


def exact(hits):
    assert (hits.correlations > 0.999999).all()
    return hits.offsets.tolist()


def test_lists_of_streams_and_traces_are_ordered_as_one_stream_is():
    a, b = cut(stream(), 2), cut(stream((1, 0, 2)), 4)
    with coconut_lsm.open_recordings(None, "any", channels=3) as index:
        with index.watch([a, b], correlation=0.9, among=iter(["XX.A..HH"])) as watch:
            index.load(stream())
            assert [exact(hits) for hits in watch.poll()] == [[100], [200]]
        for queries in [a, b], (a, b), [list(a), tuple(b)], [SAMPLES[:3, 100:151], b]:
            assert exact(index.search(queries)) == [[100], [200]]
        assert exact(index.search([a])) == [[100]]
        assert exact(index.search(list(a))) == exact(index.search(tuple(a))) == [100]
        assert [exact(h) for h in index.search_within([a, b], correlation=0.9)] == [[100], [200]]
        assert exact(index.search([a[0], b[2]], channels=[2])) == [[100], [200]]
        with pytest.warns(UserWarning, match="25 Hz, but 'XX.A..HH' has 50 Hz") as said:
            index.search([a, stream(rate=25).slice(NOON, NOON + 2)])
        assert said[0].filename == __file__


def test_with_one_channel_each_trace_of_a_list_is_a_query():
    traces = [cut(stream([0]), second)[0] for second in (2, 4)]
    with holding(stream([0]), 1) as index:
        assert exact(index.search(traces)) == [[100], [200]]
        with pytest.warns(UserWarning, match="25 Hz"):
            index.search([stream([0], 25)[0]])


def test_positions_out_of_order_are_refused_where_they_could_mean_either():
    with holding(stream(), 3) as index:
        assert exact(index.search(cut(stream((2, 0)), 2), channels=[0, 2])) == [100]
        with pytest.raises(InputError, match="as given"):
            index.search(list(cut(stream((2, 0)), 2)), channels=[2, 0])


@pytest.mark.parametrize("rows", [(0, 3), (3, 0), (3, 4, 5, 0)])
def test_stations_of_a_template_take_the_order_in_which_they_were_stored(rows):
    with holding(stream(sorted(rows)), len(rows), channels=[IDS[row] for row in rows]) as index:
        for given in rows, rows[::-1]:
            assert exact(index.search(cut(stream(given), 2))) == [100]


def test_an_order_of_stations_that_the_names_leave_open_is_never_silent():
    network, template = stream((0, 3)), cut(stream((3, 0)), 2)
    with holding(network, 2, channels=[IDS[0], IDS[3]], name="both") as index:
        with pytest.warns(UserWarning, match="in order of id"):
            assert exact(index.search(template)) == [100]
        index.load(network, channels=[IDS[0], IDS[3]])
        index.load(network, channels=[IDS[3], IDS[0]])
        with pytest.raises(InputError, match=r"different orders.*`among`"):
            index.search(template)
        assert exact(index.search(template, among="XX.B..HH+XX.A..HH")) == [100]
        index.watch(template, correlation=0.9, among="XX.B..HH+XX.A..HH").close()


def test_stations_whose_samples_fall_at_other_instants():
    network = stream((0, 3), delays={3: 0.006})
    with holding(network, 2, channels=[IDS[0], IDS[3]]) as index:
        template = ragged(network)
        assert template[0].stats.starttime - template[1].stats.starttime > 0.01
        assert exact(index.search(template)) == [101]
        with pytest.warns(UserWarning, match="staggered"):
            index.search(cut(stream((0, 3), delays={3: 0.01}), 2))


@pytest.mark.parametrize(
    ("rows", "options"), [((2, 1, 0), {}), ((0, 3, 1), {}), ((3, 0), {"name": "both"})]
)
def test_load_warns_of_an_order_that_a_template_would_not_get(rows, options):
    with pytest.warns(UserWarning, match="stored as .* by position.* give `channels`"):
        index = holding(stream(rows), len(rows), channels=[IDS[row] for row in rows], **options)
    with index:
        assert exact(index.search(SAMPLES[list(rows), 100:150])) == [100]


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda index: index.search(cut(stream(), -9)), "the query is empty"),
        (lambda index: index.search([cut(stream(), 1), obspy.Stream()]), "item 1 .* is empty"),
        (lambda index: index.search(cut(stream([0]), 1)), r"1 channel,.*channels=\[0\]"),
        (lambda index: index.search(cut(stream(range(6)), 1)), "6 channels.*Pick 3"),
        (lambda index: index.search(stream([0], 25) + stream([1, 2])), "one rate"),
        (lambda index: index.search(cut(stream(), 1) + cut(stream(), 4)), "no gap"),
        (lambda index: index.search(cut(stream(), 1) + stream(delays={0: 900})), "no gap"),
        (lambda index: index.search(SAMPLES[0], channels=["V1"]), "no names.*positions"),
        (lambda index: index.append("b", list(stream())), r"load\(stream\)"),
        (lambda index: index.append_many({"b": tuple(stream())}), r"load\(stream\)"),
        (lambda index: index.get("XX.A..HH", NOON, NOON + 1), "offset of a time"),
        (lambda index: index.times("XX.A..HH", 0, "2024-03-01"), "stop .*offset of a time"),
    ],
)
def test_a_refusal_says_what_to_do(call, cause):
    with holding(stream(), 3) as index, pytest.raises(InputError, match=cause):
        call(index)


def test_the_advice_on_cutting_by_time_works():
    with holding(stream(), 3) as index:
        with pytest.raises(InputError) as caught:
            index.get("XX.A..HH", NOON + 2)
        advice = str(caught.value).partition("a time is ")[2].rstrip(".")
        assert eval(advice, {"np": np, "index": index, "name": "XX.A..HH", "time": NOON + 2}) == 100


def test_an_index_of_series_orders_streams_too():
    a, b = cut(stream(), 2), cut(stream((1, 0, 2)), 4)
    with coconut_lsm.open(None, 51, channels=3) as index:
        index.add(a)
        index.add([b], labels="b")
        index.load([list(a)])
        assert_array_equal(index.get([0, 1, 2]), [SAMPLES[:3, n : n + 51] for n in (100, 200, 100)])
        hits = index.search([b, a])
        assert hits.ids.tolist() == [[1], [0]] and hits.distances.max() < 1e-4
        with pytest.raises(InputError, match="one trace per channel"):
            index.add(a[:2])


def test_with_one_channel_each_trace_is_a_series_and_keeps_its_mask():
    traces = cut(stream(), 2)
    with coconut_lsm.open(None, 51) as index:
        assert_array_equal(index.get(index.add(traces)), SAMPLES[2::-1, 100:151])
        traces[1].data = np.ma.masked_greater(traces[1].data, 1)
        for values in traces, traces[1], list(traces):
            with pytest.raises(InputError, match="masked"):
                index.add(values)


def frames():
    first = pd.DataFrame({"II": SAMPLES[0], "V1": SAMPLES[1]})
    return first, first[["V1", "II"]]


def test_frames_of_one_call_are_aligned_by_their_names():
    first, swapped = frames()
    with holding(first, 2, name="a") as index:
        templates = [first[100:150], swapped[200:250]]
        with pytest.raises(InputError, match=r"\[frame.T for frame in frames\]"):
            index.search(templates)
        with pytest.warns(UserWarning, match="item 1 .* taken as 'II', 'V1'"):
            assert exact(index.search([frame.T for frame in templates])) == [[100], [200]]
        with pytest.warns(UserWarning, match="taken as 'II', 'V1'"):
            index.append_many({"b": first.T, "c": swapped.T})
        with pytest.warns(UserWarning, match="taken as 'II', 'V1'"):
            index.load([first[:500], swapped[500:]], name="d")
        for name in "bcd":
            assert_array_equal(index.get(name), SAMPLES[:2])


@pytest.mark.parametrize("method", ["load", "ingest"])
def test_frames_of_one_iterator_are_aligned_by_their_names(method):
    first, swapped = (frame[:8].T for frame in frames())
    with coconut_lsm.open(None, 8, channels=2) as index:
        with pytest.warns(UserWarning, match="taken as 'II', 'V1'"):
            getattr(index, method)(iter([first, swapped]))
        assert_array_equal(index.get([0, 1]), [SAMPLES[:2, :8]] * 2)


def test_a_square_frame_with_dates_has_its_channels_last():
    frame = frames()[0][:2].set_index(pd.date_range("2024-03-01", periods=2))
    with coconut_lsm.open_recordings(None, "any", channels=2) as index:
        with pytest.raises(InputError, match=r"its \.T"):
            index.append("a", frame, times=frame.index)
        index.append("a", frame.T, times=frame.index)
        assert_array_equal(index.get("a"), SAMPLES[:2, :2])


def record(folder, name, leads):
    values = SAMPLES[[["MLII", "V1", "V5"].index(lead) for lead in leads]].T
    wfdb.wrsamp(name, 360, ["mV"] * 2, leads, values, fmt=["16"] * 2, write_dir=str(folder))
    return folder / f"{name}.hea"


def test_records_of_one_load_have_their_leads_aligned(tmp_path):
    leads = {"a": ["MLII", "V1"], "b": ["V1", "MLII"], "c": ["V5", "MLII"], "d": ["MLII", "V5"]}
    paths = [record(tmp_path, name, own) for name, own in leads.items()]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        index = holding(paths, 2)
    assert [str(one.message).partition(": ")[0] for one in said] == list(map(str, paths[1:3]))
    with index:
        for name, rows in zip(leads, ([0, 1], [0, 1], [0, 2], [0, 2]), strict=True):
            np.testing.assert_allclose(index.get(name), SAMPLES[rows], atol=1e-3)
    with holding(paths[:2], 2, channels=["V1", "MLII"]) as index:
        assert_array_equal(index.get("a"), index.get("b"))
    with pytest.warns(UserWarning, match='by number.*channels="MLII,V1"'):
        holding(paths[:2], 2, channels=[0, 1]).close()
