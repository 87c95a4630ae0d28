"""Decisions that are written as an ordered list of named rules.

A rule is a function that says whether it applies to some evidence. Its docstring gives an example.
The list pairs each rule with a verdict, and the first rule that applies wins. A rule may therefore
assume that none of the rules above it applies.

Every list has a name that ends in `_RULES`, by which the tests find it.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

Evidence = TypeVar("Evidence")
Verdict = TypeVar("Verdict")
Rules = Sequence[tuple[Callable[[Evidence], bool], Verdict]]


def decide(rules: Rules[Evidence, Verdict], evidence: Evidence, *, otherwise: Verdict) -> Verdict:
    """Return the verdict of the first rule that applies to the evidence."""
    for applies, verdict in rules:
        if applies(evidence):
            return verdict
    return otherwise
