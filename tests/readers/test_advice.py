import pickle

import pytest

from coconut_lsm import InputError, read
from coconut_lsm.messages import for_command_line as with_flags
from coconut_lsm.readers.advice import Advice, flags


@pytest.mark.parametrize(
    ("message", "in_python"),
    [
        ("Use --missing skip, or --resample 16.", 'Use missing="skip", or resample=16.'),
        ("Use --header or --no-header.", "Use header=True or header=False."),
        ("Use --decimal . or --decimal ,", 'Use decimal="." or decimal=","'),
        ("--length or --input-format is wrong.", "length= or format= is wrong."),
        ("Use --form long --time-column none.", 'Use form="long", time_column="none".'),
        ("The file's '--rate 5' isn't --rate.", "The file's '--rate 5' isn't rate=."),
    ],
)
def test_flags_read_as_keywords_in_python(message, in_python):
    advice = Advice(message, "--a.csv: ")
    assert (advice, with_flags(advice)) == (f"--a.csv: {in_python}", f"--a.csv: {message}")


def test_the_users_text_is_quoted_for_the_shell_and_for_python():
    advice = Advice(f"Use {flags(channel='a $(b) --c', missing_value=-9999, array='x', skip=2)}.")
    assert advice == 'Use channel="a $(b) --c", missing_value="-9999", array="x", skip=2.'
    assert (
        with_flags(advice) == "Use --channel 'a $(b) --c' --missing-value=-9999 --array x --skip 2."
    )


def test_an_error_in_python_names_keywords_and_pickles_as_plain_text(saved):
    with pytest.raises(InputError, match='Use missing="skip"') as caught:
        list(read(saved("1.5,,2.5\n")))
    assert "Use --missing skip" in with_flags(caught.value)
    assert b"advice" not in pickle.dumps(caught.value.args)
