"""The options object, whose fields are listed again in its checks and in `has_filters`."""

import inspect

import pytest

from coconut_lsm.search.options import SearchOptions

FILTERS = SearchOptions._fields[SearchOptions._fields.index("since") :]

# For each option that does not take a plain whole number: an argument, and the field that it gives.
EXAMPLES = {
    "correlation": (0.5, 0.5),
    "skip_flat": (True, True),
    "channels": ((1, 0), [1, 0]),
    "among": (range(9, 0, -1), range(1, 10)),
    "recordings": ("a", ["a"]),
    "label": (iter(["a", "b"]), [b"a", b"b"]),
}


def test_every_field_has_a_checked_argument():
    assert tuple(inspect.signature(SearchOptions.checked).parameters) == SearchOptions._fields
    assert SearchOptions.checked() == SearchOptions()
    assert SearchOptions.checked().given() == {}


@pytest.mark.parametrize("name", SearchOptions._fields)
def test_an_argument_sets_its_own_field_and_only_a_filter_counts_as_one(name):
    argument, field = EXAMPLES.get(name, (3, 3))
    options = SearchOptions.checked(**{name: argument})
    implied = {"skip_flat": True} if name == "correlation" else {}
    assert options.given() == {name: field, **implied}
    assert options.has_filters() == (name in FILTERS)
