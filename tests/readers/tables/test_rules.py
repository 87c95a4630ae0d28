"""Every named rule about tables has an example, applies to it, and leads to the stated reading."""

import importlib
import pkgutil

import pytest

from coconut_lsm import InputError, read
from coconut_lsm.messages import for_command_line
from coconut_lsm.readers.formats import delimited
from coconut_lsm.readers.tables import inference
from tests.readers.tables.rule_examples import EXAMPLES_BY_MODULE, WARNED

MODULES = {
    found.name: importlib.import_module(f"{package.__name__}.{found.name}")
    for package in (delimited, inference)
    for found in pkgutil.iter_modules(package.__path__)
}


def rule_lists(module):
    return {name: rules for name, rules in vars(module).items() if name.endswith("_RULES")}


def function_of(entry):
    """An entry of a list is a rule, or a rule and its verdict."""
    return entry[0] if isinstance(entry, tuple) else entry


RULES = {
    (module_name, function_of(entry).__name__.lstrip("_")): function_of(entry)
    for module_name, module in MODULES.items()
    for rules in rule_lists(module).values()
    for entry in rules
}


def record_results(monkeypatch, module, rule):
    """Return a list that receives the result of each call of the rule."""
    results = []

    def recorded(evidence):
        results.append(rule(evidence))
        return results[-1]

    def patched(entry):
        if function_of(entry) is not rule:
            return entry
        return (recorded, entry[1]) if isinstance(entry, tuple) else recorded

    for name, rules in rule_lists(module).items():
        monkeypatch.setattr(module, name, list(map(patched, rules)))
    return results


def test_every_rule_has_an_example_here_and_in_its_docstring():
    examples = {(module, name) for module, named in EXAMPLES_BY_MODULE.items() for name in named}
    assert examples == set(RULES)
    assert [key for key, rule in RULES.items() if "Example: " not in rule.__doc__] == []


@pytest.mark.parametrize(("module", "name"), RULES)
def test_rule_applies_to_its_example(saved, monkeypatch, recwarn, module, name):
    example = EXAMPLES_BY_MODULE[module][name]
    results = record_results(monkeypatch, MODULES[module], RULES[module, name])
    messages = []
    try:
        list(read(saved(example.text, example.file), report=messages.append, **example.options))
    except InputError as error:
        messages.append(error)
    messages += [warning.message for warning in recwarn]
    said = "".join(f"{for_command_line(message)}\n" for message in messages)
    assert any(results), said
    assert example.expected in said
    assert (WARNED in said) == (example.expected == WARNED)
