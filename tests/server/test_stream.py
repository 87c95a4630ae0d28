import json

import pytest

from tests.oracle import walks
from tests.server.service import LINES, assert_refused, chunk, outcome, until

LINE = b"[0, 1, 2, 3, 4, 5, 6, 9]\n"


def test_lines_of_every_form_are_stored_in_order_however_they_are_cut(service):
    rows = walks(5, 8, dtype=float).tolist()
    lines = [
        rows[0],
        {"values": rows[1], "id": -100},
        {"series": rows[2], "id": -100, "label": "again"},
        {"values": rows[3], "time": "2001-02-03"},
        rows[4],
    ]
    text = "\ufeff" + "\r\n\n".join(map(json.dumps, lines))
    for step in 7, 10_000:
        pieces = (text[at : at + step].encode() for at in range(0, len(text), step))
        ids = service.post("/series", pieces, LINES).json()["ids"]
        stored = [service.http.get(f"/series/{id}").json() for id in ids]
        assert [one["values"] for one in stored] == [rows[0], rows[2], *rows[2:]]
        assert (stored[2]["label"], stored[3]["time"][:10]) == ("again", "2001-02-03")


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (LINE.replace(b"9", b"NaN"), "the series has a NaN at position 7"),
        (b"[1, 2]\n", "length 2"),
        (b"[0, 1, 2,\n", "not JSON"),
        (LINE.strip() + b', "id": -7\n', "not JSON"),
        (b"[" * 9999 + b"\n", "nested"),
        (b'{"values": %b, "time": "soon"}\n' % LINE.strip(), "not a readable time"),
    ],
    ids=["NaN", "length", "cut", "trailing", "nested", "time"],
)
def test_a_bad_line_ends_the_stream_and_the_rows_before_it_are_kept(service, bad, cause):
    before = service.count()
    response = service.post("/series", LINE * 37 + bad + LINE * 50, LINES)
    assert_refused(response, 422, "line 38: ", cause)
    assert response.json()["kept"] == len(response.json()["ids"]) == service.count() - before == 37


def test_a_sender_that_goes_on_after_a_bad_line_still_hears_the_count(service):
    response = service.post("/series", iter([LINE, b"oops\n", *[LINE * 40_000] * 8]), LINES)
    assert (response.json()["kept"], response.headers["connection"]) == (1, "close")


def test_rows_are_stored_while_the_stream_is_open_and_outlast_its_connection(service):
    before, stream = service.count(), service.begin("/series", LINES)
    stream.send(chunk(LINE * 3 + LINE[:-1]))
    until(lambda: service.count() == before + 3)
    stream.close()
    until(lambda: "3 rows kept: the connection closed" in service.log())
    assert service.count() == before + 3


def test_a_line_with_no_end_is_refused_at_the_limit(service):
    stream = service.begin("/series", LINES)
    stream.send(chunk(LINE + b"[" + b"1," * (1 << 20)))
    status, body = outcome(stream)
    assert (status, body["kept"]) == (413, 1)
    assert "line 2 is over 2 MiB" in body["error"]
