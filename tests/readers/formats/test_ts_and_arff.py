import pytest

TS = "# a note\n@problemName p\n@classLabel true up 2.0\n@data\n1,2:3,4:up\n5,6:7,?:2.0\n"
ARFF = """% a note
@RELATION r
@attribute bag relational
  @attribute t0 numeric
  @attribute t1 numeric
@end bag
@attribute 'the class' {up,'a, b'}
@DATA
'1,2\\n3,4',up
"5,6\\n7,?",'a, b'
"""


@pytest.mark.parametrize(("content", "label", "line"), [(TS, "2", 6), (ARFF, "a, b", 10)])
def test_one_channel_of_several_is_read(saved, series, refusal, content, label, line):
    path = saved(content.encode("utf-16"), "told-by-content")
    assert "2 channels" in refusal(path)
    assert "no channel 2" in refusal(path, channel=2)
    assert f"line {line}, column 4: a value is missing" in refusal(path, channel=1)
    found = series(path, channel=0)
    assert (found.values.tolist(), found.labels) == ([[1, 2], [5, 6]], ["up", label])


def test_ts_time_stamps_are_not_values(saved, series):
    content = "@timeStamps true\n@classLabel false\n@data\n(2024-01-01 00:00:00,5),(7,6)\n"
    found = series(saved(content, "x.ts"))
    assert (found.values.tolist(), found.labels) == ([[5, 6]], None)


def test_archive_cut_short_is_refused(saved, refusal):
    assert "line 6" in refusal(saved(TS[:-6], "x.ts"), channel=0)
    assert "line 10" in refusal(saved(ARFF.replace(",'a, b'\n", ""), "x.arff"), channel=0)
    assert "@data" in refusal(saved(TS[:30], "x.ts"))
