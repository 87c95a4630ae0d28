"""Particular inputs, mistakes, and how a long job behaves."""

import os
import pickle
import signal
import threading
import time
import tracemalloc

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import InputError, kernels
from coconut_lsm.mining.profile import Profile
from coconut_lsm.recordings.windows import Windows
from tests.mining.conftest import only
from tests.oracle import walks

QUESTIONS = ("neighbors", "motifs", "discords")
WALK = walks(1, 3000)[0].astype(float)


def recorded(samples, length=16, **options):
    index = coconut_lsm.open_recordings(None, length, **options)
    index.append("a", samples)
    return index


def answer(result):
    ends = [result] if isinstance(result, coconut_lsm.Hits) else [result.first, result.second]
    return [(hits.ids.tolist(), hits.distances.tolist()) for hits in ends]


def test_exact_ties_go_to_the_earlier_window(method):
    index = recorded([0, 1, 5, 2] * 10, 4)
    assert index.neighbors(2).offsets[[0, 5, 36]].tolist() == [[4, 8], [1, 9], [0, 4]]
    assert index.discords(3).first.offsets.tolist() == [0, 2, 4]
    motifs = index.motifs(9)
    assert (motifs.first.offsets.tolist(), motifs.second.offsets.tolist()) == ([0, 2], [4, 6])


def test_flat_windows_have_neighbours_but_are_no_motifs_or_discords(method):
    noise = np.random.default_rng(0).standard_normal(900)
    noise[300:600] = 7
    index = recorded(noise, 100)
    hits, discords = index.neighbors(), index.discords(99)
    assert hits.offsets[[0, 300, 500], 0].tolist() == [300, 326, 300]
    assert hits.distances[[0, 300], 0].tolist() == [10, 0]
    assert np.isnan(hits.correlations[[0, 300]]).all()
    for pairs in (discords, index.motifs(99)):
        ends = np.concatenate([pairs.first.offsets, pairs.second.offsets])
        assert len(ends) and not ((ends >= 300) & (ends <= 500)).any()
    assert discords.distances[0] > 10
    assert len(recorded(np.zeros(99)).motifs()) == len(recorded(np.zeros(99)).discords()) == 0


def test_a_long_gap_costs_nothing_and_expired_windows_take_no_part(method):
    index = coconut_lsm.open_recordings(None, 16)
    index.append("a", WALK[:200], start="2024-01-01", rate=1000)
    index.append("a", WALK[50:70], start="2034-01-01", rate=1000)
    motif = index.motifs()
    assert motif.first.times[0] == np.datetime64("2024-01-01T00:00:00.050")
    assert motif.second.times[0] == np.datetime64("2034-01-01")
    with pytest.raises(InputError, match="too many for memory"):
        index.neighbors()
    index.expire(before="2024-01-01T00:00:00.052")
    assert index.motifs().first.offsets.tolist() == [52]


def test_a_row_with_no_neighbour_has_no_recording_time_or_correlation():
    index = coconut_lsm.open_recordings(None, 4)
    index.append("a", [np.nan, 0, 1, 5, 2, 0, 1], start="2024-01-01", rate=1)
    frame = index.neighbors(5).to_pandas()
    assert frame["offset"].tolist() == [-1, 3, -1, 1]
    for name in ("recording", "time", "correlation"):
        assert frame[name].isna().tolist() == [True, False, True, False]


def test_series_come_with_their_times_labels_and_correlations():
    rows, index = walks(9, 16), coconut_lsm.open(None, 16)
    index.add(rows, np.arange(9) * 2, times=np.arange(9) + 100, labels=list("abcdefghi"))
    hits, frame = index.neighbors(3), index.discords(2).to_pandas()
    assert (hits.times == hits.ids // 2 + 100).all()
    assert (hits.labels == np.array(list("abcdefghi"))[hits.ids // 2]).all()
    right = np.corrcoef(rows)
    np.testing.assert_allclose(hits.correlations, np.take_along_axis(right, hits.ids // 2, 1))
    assert (frame["first_time"] == frame["first_id"] // 2 + 100).all()
    np.testing.assert_allclose(
        frame["correlation"], right[frame.first_id // 2, frame.second_id // 2]
    )


@pytest.mark.parametrize("question", QUESTIONS)
def test_snapshots_and_readers_answer_for_their_moment(question, path):
    for opener, write in (
        (coconut_lsm.open, lambda index: index.add(WALK[:320].reshape(-1, 16))),
        (coconut_lsm.open_recordings, lambda index: index.append("a", WALK[:200])),
    ):
        with opener(path / opener.__name__, 16) as index:
            write(index)
            before = answer(getattr(index, question)(3))
            fixed = index.snapshot(), opener(path / opener.__name__, read_only=True)
            write(index)
            index.compact()
            assert answer(getattr(index, question)(3)) != before
        assert [answer(getattr(one, question)(3)) for one in fixed] == [before, before]


@pytest.mark.parametrize("question", QUESTIONS)
def test_the_answer_and_progress_survive_a_change_of_method(question, monkeypatch):
    index, reports, searched = recorded(WALK[:800]), [], []
    with only("join"):
        right = answer(getattr(index, question)(3))
    monkeypatch.setattr(Profile, "seconds", property(lambda profile: profile._searched))
    with only(20.0):
        search = Profile.search
        monkeypatch.setattr(Profile, "search", lambda *given: searched.append(search(*given)))
        found = getattr(index, question)(3, progress=lambda *report: reports.append(report))
    assert len(searched) == 1 and answer(found) == right
    assert reports == sorted(reports) and (reports[0], reports[-1]) == ((0, 785), (785, 785))


def test_searches_settle_the_discords_of_a_regular_signal_from_few_windows(monkeypatch):
    beats = np.sin(np.arange(30_000) / 9) + np.random.default_rng(0).normal(0, 0.05, 30_000)
    beats[20_000:20_030] = 0.5
    searched, search = [], Profile.search
    monkeypatch.setattr(Profile, "search", lambda p, s: (searched.extend(s), search(p, s)))
    with only("searches"):
        assert 19_936 < recorded(beats, 64).discords().first.offsets[0] < 20_030
    assert len(searched) < 300


@pytest.mark.parametrize("question", QUESTIONS)
def test_little_memory_gives_the_same_answer(question, method):
    small, usual = recorded(WALK[:1500], 8, memory="64KB"), recorded(WALK[:1500], 8)
    assert answer(getattr(small, question)(2)) == answer(getattr(usual, question)(2))


def test_what_is_kept_for_each_window_stays_within_memory():
    samples = np.sin(np.arange(400_000) / 5) + np.random.default_rng(0).normal(0, 0.01, 400_000)
    samples[1000] = 9
    index = recorded(samples, 16, memory="4MB")
    index.flush()
    tracemalloc.start()
    try:
        assert 984 < index.discords().first.offsets[0] <= 1000
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 << 20  # 27 bytes a window would be over 10 MB


def test_ctrl_c_stops_a_job_of_minutes_and_the_index_still_works(method):
    index = recorded(np.random.default_rng(0).standard_normal(2_000_000), "any")
    timer = threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        index.neighbors(length=64, progress=lambda *_: timer.ident or timer.start())
    assert index.search(index.get("a", 500, 564)).offsets.tolist() == [500]


@pytest.mark.skipif(not kernels.native(), reason="needs the compiled kernels")
@pytest.mark.parametrize("busy", ["preparing long windows", "waiting for another thread"])
def test_ctrl_c_is_heard_wherever_the_join_is(busy, monkeypatch):
    """Neither ends for many seconds."""
    monkeypatch.delenv("COCONUT_KERNELS", raising=False)
    samples, length = np.random.default_rng(0).standard_normal(580_000), 65_536
    if busy == "waiting for another thread":  # which has the ramp, where all pairs nearly tie
        ramp = np.arange(4500) + samples[:4500] * 1e-9
        samples, length = np.concatenate([samples[:4500], [np.nan], ramp]), 512
    index = recorded(samples, "any", threads=2)
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    began = time.process_time()
    with only("join"), pytest.raises(KeyboardInterrupt):
        index.neighbors(length=length, progress=lambda *_: timer.ident or timer.start())
    assert time.process_time() - began < 3


@pytest.mark.parametrize("question", ["neighbors", "discords"])
@pytest.mark.parametrize(("stride", "length"), [(1, 4), (50, 100)])
def test_the_joins_blocks_allow_for_strides_and_short_stretches(question, stride, length):
    events = np.random.default_rng(0).random(3000) < 0.15
    samples, spans, blocks = np.concatenate([WALK, events]), [], Windows._blocks

    def noted(windows, k):
        found = blocks(windows, k)
        for first, end in found:
            ids = windows.ids[first:end]
            stretches = np.diff(windows.flat[first:end]).sum() + (np.diff(ids) > stride).sum()
            spans.append(ids[-1] - ids[0] + 64 * stretches)
        return found

    with only("join"), pytest.MonkeyPatch.context() as patch:
        right = answer(getattr(recorded(samples, length, stride=stride), question)())
        patch.setattr(Windows, "_blocks", noted)
        small = recorded(samples, length, stride=stride, memory="64KB")
        assert answer(getattr(small, question)()) == right
    assert max(spans) < 1200


@pytest.mark.parametrize("question", QUESTIONS)
def test_writing_and_closing_meanwhile_do_not_change_the_answer(question, method):
    index = recorded(WALK[:300])

    def write(*_):
        if not written:
            index.append("a", WALK[:300])
            index.delete("a")
            index.compact()
            written.append(index.close())

    right, written = answer(getattr(index, question)(3)), []
    assert answer(getattr(index, question)(3, progress=write)) == right


def test_damaged_samples_are_never_an_answer(path, method):
    with coconut_lsm.open_recordings(path, "any") as index:
        index.append("a", WALK)
    (run,) = path.glob("*.run")
    data = bytearray(run.read_bytes())
    data[data.index(WALK[1500:1502].tobytes())] ^= 1
    run.write_bytes(data)
    with pytest.raises(coconut_lsm.CorruptionError, match=run.name):
        coconut_lsm.open_recordings(path, read_only=True).motifs(length=16)


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (WALK, {"k": 0}, "k must be"),
        (WALK, {"length": 1}, "length must be"),
        (WALK, {"exclusion": -1}, "exclusion must be"),
        (WALK, {"progress": True}, "progress must be a function"),
        (WALK, {"among": "b"}, "no recording named 'b'"),
        (WALK, {"among": []}, "no recordings to mine"),
        (WALK, {"length": None}, "needs `length`"),
        (WALK[:50], {"length": 51}, "longer than every recording: the longest has 50 samples"),
        (WALK[:20], {}, "all start within the exclusion, 4 samples"),
        (WALK, {"exclusion": 2**62}, "all start within the exclusion"),
        ([1, 2, 3, np.nan] * 20, {}, "every window of 16 samples touches a gap"),
    ],
)
def test_a_mistake_about_recordings_is_named(question, samples, options, message):
    with pytest.raises(InputError, match=message):
        getattr(recorded(samples, "any"), question)(**{"length": 16} | options)


@pytest.mark.parametrize("question", QUESTIONS)
def test_a_mistake_about_series_is_named(question):
    index = coconut_lsm.open(None, 4)
    for count in (0, 1):
        with pytest.raises(InputError, match=f"holds {count} series, and a neighbour takes"):
            getattr(index, question)()
        index.add([1, 2, 3, 4])
    with pytest.raises(InputError, match="k must be"):
        getattr(index, question)(0)
    assert len(getattr(index, question)(2**62)) == (1 if question == "motifs" else 2)


def test_pairs_show_as_a_table_and_can_be_pickled():
    index = coconut_lsm.open(None, 4)
    index.add([[1, 2, 3, 4], [2, 4, 6, 8]], times=5, labels=["<b>", None])
    pairs = pickle.loads(pickle.dumps(index.motifs()))
    assert repr(pairs).split("\n")[2].split() == ["1", "0", "0", "5", "'<b>'", "1", "5", "1"]
    assert "&lt;b&gt;" in pairs._repr_html_()
    with pytest.raises(InputError, match="pickled"):
        pairs.plot()


def test_the_picture_has_each_pair_in_a_lane_and_flags_its_places(tmp_path):
    index = recorded(WALK, normalize=False)
    for pairs, marked in ((index.motifs(2), 2), (index.discords(2), 1)):
        lanes, outline, _ = pairs.plot(tmp_path / "pairs.png").axes
        ends = np.stack([pairs.first.offsets, pairs.second.offsets], axis=1)
        for line, offset in zip(lanes.lines, ends[:, ::-1].ravel(), strict=True):
            assert np.corrcoef(line.get_ydata(), WALK[offset : offset + 16])[0, 1] > 1 - 1e-9
        flags = sorted((text.get_text(), text.get_position()[0]) for text in outline.texts)
        assert flags == [(str(rank + 1), at) for rank in (0, 1) for at in ends[rank, :marked]]
    with pytest.raises(InputError, match=r"plot\(\) of motifs"):
        index.neighbors().plot()
    index.delete("a")
    with pytest.raises(InputError, match="since deleted"):
        pairs.plot()
