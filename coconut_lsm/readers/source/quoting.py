"""Quote text from a user's file for a message."""

from collections.abc import Sequence

_MAX_CHARACTERS = 40
_MAX_NAMES = 8


def shown(text: str) -> str:
    """Quote a text, with control characters escaped. A long text is cut short."""
    if len(text) > _MAX_CHARACTERS:
        text = text[: _MAX_CHARACTERS - 3] + "..."
    return repr(text)


def shown_list(names: Sequence[str]) -> str:
    """Quote the first few names, with commas between them."""
    text = ", ".join(map(shown, names[:_MAX_NAMES]))
    return f"{text}, ..." if len(names) > _MAX_NAMES else text
