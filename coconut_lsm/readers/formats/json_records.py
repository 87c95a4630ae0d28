"""Split JSON Lines, or one large JSON array, into records without holding the file in memory."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

from ...errors import InputError
from ...messages import Option
from ..source.source import Source
from ..source.text import MAX_LINE, blocks, count_line_endings

JsonRecord = tuple[int, Any]  # the line on which a record starts, and its decoded value

# Records may be separated by white space, commas, comments and Markdown code fences.
_SEPARATOR = re.compile(r"(?:[\s,\x1e\ufeff]+|(?://|#|```)[^\r\n]*)*")
# An array of arrays or objects at the start of the file holds the records, and is not one itself.
_OUTER_ARRAY = re.compile(r"\[\s*(?=[\[{])")


def json_records(source: Source) -> Iterator[JsonRecord]:
    """Yield each top-level value, or each element of an array that wraps the whole file."""
    decode = json.JSONDecoder().raw_decode
    text = ""
    line = 1
    at_start_of_file = True
    in_outer_array = False
    after_outer_array = False
    for block in chain(blocks(source), [None]):  # None marks the end of the file.
        if block:
            text += block.text
        position = 0
        while True:
            separator = _SEPARATOR.match(text, position)
            start = separator.end() if separator else position
            line += count_line_endings(text[position:start])
            position = start
            if position == len(text):
                break
            if after_outer_array:
                raise _trailing_data_error(source, line)
            if at_start_of_file and _OUTER_ARRAY.match(text, position):
                at_start_of_file = False
                in_outer_array = True
                position += 1
                continue
            if in_outer_array and text[position] == "]":
                in_outer_array = False
                after_outer_array = True
                position += 1
                continue
            try:
                value, end = decode(text, position)
            except json.JSONDecodeError as error:
                ran_out_of_text = not text[error.pos :].strip()
                if block and ran_out_of_text and len(text) - position <= MAX_LINE:
                    break  # The record continues in the next block.
                raise _syntax_error(source, error, position, line) from None
            except (RecursionError, ValueError):
                raise source.error(
                    "the JSON is nested too deeply, or has too long a number.", place=f"line {line}"
                ) from None
            yield line, value
            line += count_line_endings(text[position:end])
            position = end
            at_start_of_file = False
        text = text[position:]
    if in_outer_array:
        raise source.error(
            "the array is never closed. Is the file cut short?", place=f"line {line}"
        )


def _trailing_data_error(source: Source, line: int) -> InputError:
    return source.error(
        'more follows an array of arrays. For channels, write {"values": [[...], [...]]} on each '
        "line, and use ",
        Option("channel"),
        " or ",
        Option("channels"),
        ".",
        place=f"line {line}",
    )


def _syntax_error(source: Source, error: json.JSONDecodeError, start: int, line: int) -> InputError:
    """Describe an error in the record that begins on `line`, at `start` in the decoded text."""
    if len(error.doc) - start > MAX_LINE:
        problem = f"a record is over {MAX_LINE:,} characters, which is the limit"
    else:
        problem = f"this is not JSON ({error.msg.lower().removesuffix(' at')})"
    before_error = error.doc[: error.pos].rstrip("\r\n")
    line += count_line_endings(before_error[start:])
    column = len(before_error) - max(before_error.rfind("\n"), before_error.rfind("\r"))
    return source.error(
        f"{problem}. Write one array or object on each line.", place=f"line {line}, column {column}"
    )
