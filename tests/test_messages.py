"""Messages name options as keywords in Python, and as flags on the command line."""

import ast
import pickle
import re
import warnings
from pathlib import Path

import pytest

import coconut_lsm
from coconut_lsm import InputError, read
from coconut_lsm.messages import (
    Message,
    Option,
    for_command_line,
    input_error,
    joined,
    per_interface,
    several_options,
    warn,
)

PACKAGE = Path(coconut_lsm.__file__).parent
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*")
FLAGS_OF_CURL_AND_PIP = {"--data-binary", "--force-reinstall", "--no-deps", "--no-cache-dir"}


def wordings(message):
    return str(message), for_command_line(message)


@pytest.mark.parametrize(
    ("option", "in_python", "on_command_line"),
    [
        (Option("missing", "skip"), 'missing="skip"', "--missing skip"),
        (Option("resample", 16), "resample=16", "--resample 16"),
        (Option("channel", 0), "channel=0", "--channel 0"),
        (Option("header", True), "header=True", "--header"),
        (Option("header", False), "header=False", "--no-header"),
        (Option("decimal", "."), 'decimal="."', "--decimal ."),
        (Option("decimal", ","), 'decimal=","', "--decimal ,"),
        (Option("time_column"), "`time_column`", "--time-column"),
        (Option("format"), "`format`", "--input-format"),
    ],
)
def test_an_option_is_a_keyword_in_python_and_a_flag_on_the_command_line(
    option, in_python, on_command_line
):
    message = Message("Use ", option, ".")
    assert wordings(message) == (f"Use {in_python}.", f"Use {on_command_line}.")


def test_text_that_looks_like_a_flag_stays_as_it_is():
    message = Message("--a.csv: the file's '--rate 5' isn't ", Option("rate"), ".")
    assert wordings(message) == (
        "--a.csv: the file's '--rate 5' isn't `rate`.",
        "--a.csv: the file's '--rate 5' isn't --rate.",
    )


def test_options_that_go_together_can_be_pasted_together():
    assert wordings(several_options(form="long", time_column="none")) == (
        'form="long", time_column="none"',
        "--form long --time-column none",
    )


def test_the_users_text_is_quoted_for_the_shell_and_for_python():
    options = several_options(channel="a $(b) --c", missing_value=-9999, array="x", skip=2)
    assert wordings(options) == (
        'channel="a $(b) --c", missing_value="-9999", array="x", skip=2',
        "--channel 'a $(b) --c' --missing-value=-9999 --array x --skip 2",
    )


def test_both_wordings_survive_nesting_adding_and_joining():
    inner = per_interface(python="call a()", command_line="run a")
    message = "Either " + joined(" or ", [inner, Option("skip", 1)]) + "."
    assert wordings(message) == ("Either call a() or skip=1.", "Either run a or --skip 1.")
    assert wordings(joined(", ", [])) == ("", "")


def test_an_option_cannot_be_put_in_an_f_string():
    with pytest.raises(TypeError, match="two spellings"):
        f"{Option('skip')}"


def test_errors_and_warnings_carry_both_wordings():
    assert wordings(input_error("Use ", Option("skip", 1))) == ("Use skip=1", "Use --skip 1")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn("Use ", Option("skip", 1))
    assert wordings(caught[0].message) == ("Use skip=1", "Use --skip 1")
    assert caught[0].filename == __file__


def test_an_error_from_a_file_names_keywords_and_pickles_as_plain_text(tmp_path):
    path = tmp_path / "gap.csv"
    path.write_text("1.5,,2.5\n")
    with pytest.raises(InputError, match='Use missing="skip"') as caught:
        list(read(path))
    assert "Use --missing skip" in for_command_line(caught.value)
    pickled = pickle.dumps(caught.value.args)
    assert b"coconut_lsm" not in pickled
    assert pickle.loads(pickled) == (str(caught.value),)


@pytest.mark.parametrize(
    ("options", "in_python", "on_command_line"),
    [
        ({"format": "x"}, "`format` cannot be 'x'.", "--input-format cannot be 'x'."),
        ({"rate": -1}, "`rate` must be", "--rate must be"),
        ({"start": "noon"}, "`start` is 'noon'", "--start is 'noon'"),
        ({"start": 1.5}, "`start` is 1.5", "--start is 1.5"),
        ({"start": 7}, "`start` must be", "--start must be"),
    ],
)
def test_the_error_for_a_bad_option_begins_with_its_name(options, in_python, on_command_line):
    with pytest.raises(InputError) as caught:
        read("any.csv", **options)
    assert str(caught.value).startswith(in_python)
    assert for_command_line(caught.value).startswith(on_command_line)


def spelled_flags(code):
    """List the flags in string literals, except in docstrings and `command_line=` wordings."""
    tree = ast.parse(code)
    exempt = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            exempt.add(node.value)
        elif isinstance(node, ast.keyword) and node.arg == "command_line":
            exempt.update(ast.walk(node))
    return [
        flag
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in exempt
        for flag in FLAG.findall(node.value)
    ]


def test_the_search_for_flags_skips_only_docstrings_and_wordings_for_the_command_line():
    code = """
"A docstring may name --this."
warn(f"Use --skip {count}.", per_interface(python="--wrong", command_line=f"--right {count}"))
"""
    assert sorted(spelled_flags(code)) == ["--skip", "--wrong"]


def test_only_the_command_line_spells_flags():
    """Any other module names an `Option`, so that Python users are told the keyword."""
    spelled = {
        (file.relative_to(PACKAGE).as_posix(), flag)
        for file in PACKAGE.rglob("*.py")
        if file.relative_to(PACKAGE).parts[0] != "cli"
        for flag in spelled_flags(file.read_text())
        if flag not in FLAGS_OF_CURL_AND_PIP
    }
    assert spelled == {("messages.py", "--input-format")}
