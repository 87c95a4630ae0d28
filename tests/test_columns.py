"""The table of a row's columns, and the places that must spell each column out."""

import dataclasses
import inspect

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import columns
from coconut_lsm.client.series import RemoteIndex
from coconut_lsm.cluster import ShardedIndex
from coconut_lsm.kernels.layout import HAS_SEQUENCES, LOGGED_ROW_DTYPE
from coconut_lsm.server import messages, results


@pytest.mark.parametrize("column", columns.COLUMNS, ids=lambda column: column.name)
def test_every_interface_takes_and_returns_each_column(column):
    for handle in coconut_lsm.Index, RemoteIndex, ShardedIndex:
        assert column.name in inspect.signature(handle.add).parameters
    for result in coconut_lsm.Batch, coconut_lsm.Hits:
        assert column.name in {field.name for field in dataclasses.fields(result)}
    for batch in messages.NewSeries, results.ManySeries:
        assert column.name in batch.model_fields
    for row in messages.Line, results.Series:
        assert column.singular in row.model_fields
    assert (column.logged_field or column.name) in LOGGED_ROW_DTYPE.names


def test_each_text_column_has_a_record_flag_of_its_own():
    flags = [HAS_SEQUENCES, *(column.record_flag for column in columns.TEXT_COLUMNS)]
    assert len(set(flags)) == len(flags)
    assert all(flag.bit_count() == 1 for flag in flags)


@pytest.mark.parametrize("rows", [slice(1, 3), np.array([1, 2])])
def test_taking_rows_keeps_the_columns_aligned(rows):
    taken = columns.take({"ids": np.array([7, 8, 9]), "labels": [b"a", None, b"c"]}, rows)
    assert taken["ids"].tolist() == [8, 9]
    assert taken["labels"] == [None, b"c"]


def test_joined_batches_have_no_text_where_a_batch_lacked_the_column():
    batches = [{"ids": np.array([1, 2])}, {"ids": np.array([3]), "labels": [b"c"]}]
    joined = columns.concatenate(batches, [2, 1])
    assert joined.keys() == {"ids", "labels"}
    assert joined["ids"].tolist() == [1, 2, 3]
    assert joined["labels"] == [None, None, b"c"]
