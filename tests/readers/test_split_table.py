"""The compiled loop under the text reader, and its reference."""

import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from coconut_lsm.kernels.numbers import split_table, split_table_reference

both = pytest.mark.parametrize("split", [split_table, split_table_reference])


@both
@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", "\t.", " ."])
def test_numbers_come_back_to_the_last_bit(split, delimiter, decimal):
    values = np.frombuffer(np.random.default_rng(0).bytes(8 * 3000)).reshape(-1, 3)
    values = values[np.isfinite(values).all(axis=1)]
    lines = [delimiter.join([f"s{n}", *map(repr, row)]) for n, row in enumerate(values.tolist())]
    found, (labels,) = split("\r\n".join(lines).replace(".", decimal), delimiter, decimal, "tnnn")
    assert_array_equal(found, values)
    assert labels.cells() == [f"s{n}" for n in range(len(values))]


@both
@pytest.mark.parametrize(
    "line", ["", ",,", "a,1", "a,1,2,3", "a,1,2x", "a,1,0x1", "a,1,+-2", 'a,1,"2', "a,1,nan(1)"]
)
def test_irregular_line_is_left_to_the_caller(split, line):
    assert split(f"a,1,2\n{line}\n", ",", ".", "tnn") is None


@pytest.mark.parametrize("spelling", ["{!r}", "{:.0f}", "{:.6f}", "{:.15e}", "{:.18e}", "{:.19g}"])
def test_everyday_numbers_are_rounded_as_python_rounds_them(spelling):
    rng = np.random.default_rng(1)
    values = rng.standard_normal(30_000) * 10.0 ** rng.integers(-9, 22, 30_000)
    cells = [spelling.format(value) for value in values.tolist()]
    cells += [f"{digits}e-18" for digits in rng.integers(2**53, 2**63, 30_000).tolist()]
    cells += ["9007199254740993", "-0", "5.", "18446744073709551617", "1e+0001"]
    found, _ = split_table("\n".join(cells), ",", ".", "n")
    assert found.tobytes() == np.array(list(map(float, cells))).tobytes()


def test_loop_and_reference_agree_wherever_both_answer():
    rng = random.Random(0)
    cells = ["1", "-2.5", " 3 ", "+.5e1", '"4"', "nan", "-Inf", "", "é", '"a,b"', " x", "1e", '"']
    answered = 0
    for _ in range(5000):
        roles = "n" + "".join(rng.choices("ntxe", k=2))
        text = ",".join(rng.choices(cells, k=3)) + rng.choice(["", "\n", "\r\n"])
        found, reference = (
            split(text, ",", ".", roles) for split in (split_table, split_table_reference)
        )
        if found and reference:
            assert_array_equal(found[0], reference[0])
            assert [c.cells() for c in found[1]] == [c.cells() for c in reference[1]]
            answered += 1
    assert answered > 500


@both
def test_each_text_is_given_once_in_order_of_first_appearance(split):
    cells = [f"s{number}" for number in np.random.default_rng(0).integers(700, size=3000)]
    _, (texts,) = split("".join(f"{cell},1\n" for cell in cells), ",", ".", "tn")
    assert (texts.distinct, texts.cells()) == (list(dict.fromkeys(cells)), cells)
    assert texts.first_rows().tolist() == list(map(cells.index, texts.distinct))
