import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from coconut_lsm import InputError
from coconut_lsm.summary import invsax, mindist, paa, sax, sax_from_invsax
from tests import oracle
from tests.kernels.shapes import awkward

LENGTHS = [2, 5, 17, 100, 251, 256]


@pytest.mark.parametrize("length", LENGTHS)
def test_paa_is_the_means_of_nearly_equal_segments(length):
    rows, count = awkward(length), min(16, length)
    edges = [segment * length // count for segment in range(1, count)]
    means = [piece.mean(1) for piece in np.split(oracle.znorm(rows), edges, axis=1)]
    np.testing.assert_allclose(paa(rows), np.transpose(means), atol=1e-9)
    assert paa(rows[0]).tolist() == paa(rows)[0].tolist()


def test_symbols_of_normal_values_are_equally_likely():
    noise = np.random.default_rng(0).standard_normal(80_000)
    np.testing.assert_allclose(np.bincount(sax(noise, len(noise), bits=3)), 10_000, rtol=0.04)


def test_invsax_sorts_the_papers_example():
    def key(word):
        return invsax([ord(letter) - ord("a") for letter in word], bits=3).tobytes()

    assert sorted(["ec", "ee", "fc", "ge"], key=key) == ["ec", "fc", "ee", "ge"]


@given(arrays("u1", st.tuples(st.integers(0, 3), st.integers(1, 33))), st.integers(1, 8))
def test_invsax_can_be_undone(words, bits):
    words = words >> 8 - bits
    assert np.array_equal(
        sax_from_invsax(invsax(words, bits=bits), words.shape[1], bits=bits), words
    )


@given(st.sampled_from(LENGTHS), st.integers(1, 40), st.integers(1, 8), st.integers(0, 2**32))
def test_mindist_never_exceeds_the_distance(length, segments, bits, seed):
    rows = awkward(length, seed)
    query = rows[seed % len(rows)]
    bounds = mindist(query, sax(rows, segments, bits=bits), bits=bits)
    assert (bounds <= oracle.distances(rows, query)).all()


def test_mindist_is_close_to_the_distance_between_walks():
    query, *rows = oracle.walks(200, 256)
    assert np.median(mindist(query, sax(rows)) / oracle.distances(rows, query)) > 0.9


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: paa([]), "shape"),
        (lambda: paa(np.zeros((2, 2, 2))), "shape"),
        (lambda: paa([[1, 2], [1, np.nan]]), "row 1 has a NaN"),
        (lambda: paa([1, 2], 0), "segments"),
        (lambda: sax([1, 2], bits=9), "bits"),
        (lambda: invsax([8], bits=3), "0 to 7"),
        (lambda: invsax([0.5]), "whole"),
        (lambda: sax_from_invsax([0, 0], 16), "take 16"),
        (lambda: mindist([1, 2], [0, 0, 0]), "at least 3"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
