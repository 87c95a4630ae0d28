"""The library's own tests, unchanged, with a client wherever they open an index."""

from types import SimpleNamespace

import numpy as np
import pytest

import coconut_lsm
from tests import test_inputs
from tests.client.conftest import through_services
from tests.conftest import SOAK
from tests.handles import test_watch
from tests.recordings import test_edge_cases as recording_cases
from tests.recordings import test_mistakes, test_templates
from tests.series import test_edge_cases as series_cases
from tests.series import test_index, test_listing, test_queries


def borrowing(module, *names, soak=()):
    """A class of tests, from a word or two of each one's name. Each needs a service started."""

    def named(words):
        (name,) = (name for name in vars(module) if name.startswith("test_") and words in name)
        return name

    chosen = map(named, (*names, *(soak if SOAK else ())))
    return type("Borrowed", (), {name: staticmethod(getattr(module, name)) for name in chosen})


def reused(fixture, scope="function"):
    """A fixture of the library's tests, for a class."""
    return pytest.fixture(scope=scope)(staticmethod(fixture.__wrapped__))


@pytest.mark.usefixtures("remotely")
class TestCases(
    borrowing(
        series_cases,
        "copies_come_back",
        "fewer_columns",
        "obspy_time",
        "huge_range",
        "neither_changed_nor_kept",
        "high_level",
        "shifted_spike",
        soak=["empty_collection", "flat_series_match", "as_the_radius", "any_form", "tied_windows"],
    )
):
    index = reused(series_cases.index)

    @pytest.fixture
    def holding(self):
        def make(rows, **options):
            index = coconut_lsm.open(None, np.shape(rows)[1], **options)
            index.add(rows)
            return index

        return make


@pytest.mark.usefixtures("remotely")
class TestIndex(borrowing(test_index, "order_of_the_ids", "whole_of_int64")):
    pass


@pytest.mark.usefixtures("remotely")
class TestQueries(
    borrowing(test_queries, "every_spelling", "whole_of_int64", "boundless", soak=["large_batch"])
):
    index = reused(test_queries.index)


@pytest.mark.usefixtures("remotely")
class TestListing(
    borrowing(test_listing, "ids_are_sorted", "chosen_ids", "never_rounds", soak=["loading_a_scan"])
):
    index = reused(test_listing.index)

    @pytest.fixture
    def times(self):
        return test_listing.DATES


@pytest.mark.usefixtures("remotely")
class TestRecordings(
    borrowing(
        recording_cases, "later_start", "sent_again", "gap_of_a_year", soak=["a_spike", "of_zeros"]
    ),
    borrowing(test_mistakes, "half_a_sample", "was_diverted", "one_date_for_all"),
):
    @pytest.fixture
    def signals(self, path):
        return coconut_lsm.open_recordings(path, 64)


@pytest.mark.usefixtures("remotely")
class TestWatch(
    borrowing(
        test_watch,
        "gap_in_the_clock",
        "runs_out_of_time",
        "are_not_kept",
        "signal_handler",
        soak=["settles_it", "share_a_watch"],
    )
):
    index = reused(test_watch.index)


@pytest.fixture(scope="class")
def remotely_for_all(tmp_path_factory):
    with through_services(tmp_path_factory.mktemp("served")):
        yield


@pytest.mark.usefixtures("remotely_for_all")
class TestBadInput(
    borrowing(
        test_inputs,
        "bad_series",
        "another_length",
        "bad_ids",
        "bad_columns",
        "bad_filters",
        "other_bad_calls",
        "pointed_to_ingest",
    )
):
    handles = reused(test_inputs.handles, "class")
    refuses = reused(test_inputs.refuses)


@pytest.mark.usefixtures("remotely_for_all")
class TestBadRecordings(borrowing(recording_cases, "a_mistake_is_named")):
    @pytest.fixture(scope="class")
    @staticmethod
    def station(tmp_path_factory):
        yield from recording_cases.station.__wrapped__(SimpleNamespace(param=20), tmp_path_factory)


@pytest.mark.usefixtures("remotely")
class TestTemplates(
    borrowing(test_templates, "lists_of_streams", "names_leave_open", "orders_streams_too")
):
    pass
