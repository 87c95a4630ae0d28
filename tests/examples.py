"""Read and run the examples of the current manual, and those stored from release 0.2."""

import doctest
import re
from pathlib import Path

import numpy as np

import coconut_lsm

ROOT = Path(__file__).parent.parent
MANUAL_0_2 = ROOT / "tests" / "fixtures" / "manual-0.2"
REFERENCE_PAGE = "docs/reference/python.md"
# The tests in tests/server and tests/cluster run these pages, which need a service or a cluster.
SERVICE_PAGES = "docs/guide/monitoring.md", "docs/operations/service.md"
CLUSTER_PAGE = "docs/operations/cluster.md"


def current_page(page):
    return (ROOT / page).read_text()


def page_of_0_2(page):
    """Return the fenced blocks that a page had in release 0.2."""
    return (MANUAL_0_2 / page).with_suffix(".txt").read_text()


def fenced_blocks(text):
    """Return the language and the content of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```", text, re.M | re.S)


def blocks_in(text, language):
    return [code for found, code in fenced_blocks(text) if found == language]


def doctest_of_0_2(containing):
    """Return the one example in the Python reference of release 0.2 that contains some text."""
    examples = blocks_in(page_of_0_2(REFERENCE_PAGE), "pycon")
    (example,) = (example for example in examples if containing in example)
    return example


def run_python_blocks(text, name):
    """Run the Python blocks of a page in order, and return the variables that they define."""
    variables = {"__name__": "example"}
    exec(compile("\n".join(blocks_in(text, "python")), name, "exec"), variables)
    return variables


def run_doctest(text, name):
    """Run a doctest with the imports that the manual assumes.

    Returns the numbers of statements that `failed` and that were `attempted`.
    """
    variables = {"coconut_lsm": coconut_lsm, "np": np}
    example = doctest.DocTestParser().get_doctest(text, variables, name, None, 0)
    return doctest.DocTestRunner(verbose=False).run(example)
