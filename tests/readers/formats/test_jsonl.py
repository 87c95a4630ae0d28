import json

import pytest

ROWS = [[1.5, 2, 3], [4, 5, 6]] * 5


def lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


@pytest.mark.parametrize(
    "content",
    [
        lines(ROWS),
        lines({"values": row, "tags": ["x"]} for row in ROWS),
        lines({"ecg": list(map(str, row))} for row in ROWS),
        "// note\r\n\r\n" + lines(ROWS).replace("\n", "\r\n"),
        json.dumps(ROWS),
        json.dumps([{"target": row} for row in ROWS], indent=2),
        lines({"v0": a, "v1": b, "v2": c} for a, b, c in ROWS),
        lines(
            {"series": n, "time": t, "value": r[t]} for t in (2, 0, 1) for n, r in enumerate(ROWS)
        ),
    ],
    ids=["lists", "objects", "texts", "comment", "array", "indented", "wide", "long"],
)
def test_usual_shapes_of_json_agree(saved, series, small_blocks, content):
    assert series(saved(content, "x.jsonl")).values.tolist() == ROWS


def test_keys_give_ids_times_and_labels(saved, series):
    found = series(saved(lines([{"ID": 2**60 + 1, "time": 7, "label": 3, "values": [1, 2]}])))
    assert (found.ids.tolist(), found.times.tolist(), found.labels) == ([2**60 + 1], [7], ["3"])
    found = series(saved(lines([{"id": "H1", "values": [1, 2]}])))
    assert (found.ids, found.labels) == (None, ["H1"])


@pytest.mark.parametrize(
    ("second", "words"),
    [
        ('{"values": [1, null]}', "line 3, position 1: a value is missing"),
        ('{"values": [1, true]}', "line 3, position 1: 'true' is not a number"),
        ('{"values": [1, 2, 3]}', "line 3: this series has 3 values"),
        ('{"values": [[1, 2], [3, 4]]}', "--channel"),
        ('{"other": 1}', "line 3: there is no list of numbers under 'values'"),
        ('{"values": [1, 2', "line 3, column 17: this is not JSON"),
        ('{"values": [1, 2], "label": "\\ud800"}', "line 3"),
        pytest.param("[" * 100_000, "line 3: the JSON is nested too deeply", id="deep"),
    ],
)
def test_faulty_record_is_located(saved, refusal, second, words):
    assert words in refusal(saved(f'{{"values": [1, 2]}}\n\n{second}\n', "x.jsonl"))


@pytest.mark.parametrize("tags", [["a"], [1, 0]])
def test_an_unrelated_list_does_not_win_over_the_value(saved, signals, tags):
    path = saved(lines({"time": n, "value": n / 2, "tags": tags} for n in range(3)), "x.jsonl")
    assert signals(path)["x"].tolist() == [0, 0.5, 1]


def test_several_lists_need_a_choice(saved, series, refusal):
    path = saved('{"x": [1, 2], "y": [3, 4]}', "x.jsonl")
    assert "--array" in refusal(path)
    assert series(path, array="y").values.tolist() == [[3, 4]]


@pytest.mark.parametrize(
    ("usual", "late"), [({"v0": 1.5, "v1": 2.5}, {"v2": 3}), ({"values": [1, 2]}, {"label": "x"})]
)
def test_key_that_first_shows_late_is_not_dropped(saved, series, refusal, usual, late):
    start = lines([usual] * 300)
    assert "line 301: the key" in refusal(saved(start + lines([usual | late]), "x.jsonl"))
    assert len(series(saved(start + lines([usual | {"note": "x"}]), "x.jsonl")).values) == 301


def test_list_of_times_is_not_the_time_of_the_series(saved, series):
    found = series(saved('{"time": [0, 1], "value": [5, 6]}', "x.jsonl"))
    assert (found.values.tolist(), found.times) == ([[5, 6]], None)


def test_key_that_is_a_list_only_later_is_a_choice(saved, refusal):
    assert "--array" in refusal(saved('{"x": 1, "y": [1, 2]}\n{"x": [1, 2], "y": 1}', "x.jsonl"))


def test_empty_first_series_does_not_set_the_length(saved, series, refusal):
    path = saved("[]\n[1, 2]\n", "x.jsonl")
    assert series(path, missing="skip").values.tolist() == [[1, 2]]
    assert "leaves none" in refusal(saved("[]\n", "x.jsonl"), missing="skip")


def test_lists_have_no_first_column(saved, refusal):
    path = saved("[1, 0.5, 0.25]", "x.jsonl")
    assert "--first-column does not apply" in refusal(path, first_column="label")
