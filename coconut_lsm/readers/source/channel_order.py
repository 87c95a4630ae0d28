"""Keep channels in the same order across the sources of one write.

An index stores channels by position and not by name. If one file has the channels Z, N, E and the
next has E, N, Z, the second file must be reordered.
"""

from collections.abc import Sequence

from ...messages import Message, Option, warn
from .quoting import shown_list


class ChannelOrder:
    """Remembers the order in which earlier sources named their channels."""

    def __init__(self) -> None:
        self._first_order: list[str] = []
        self._order_by_names: dict[frozenset[str], list[str]] = {}

    def align_channels(self, source: str, names: Sequence[str], fixed: bool = False) -> list[int]:
        """Return the positions at which to read a source's channels, and warn of any reordering.

        `source` is the name of the source, for the warning. `fixed` says that the user chose the
        order. It is then kept, and the warning says how to align it.
        """
        aligned = self._aligned_positions(names)
        unchanged = list(range(len(names)))
        if aligned == unchanged:
            return unchanged
        aligned_names = [names[position] for position in aligned]
        if fixed:
            outcome: str = Message(
                "were picked by number, and stay so. To align them, use ",
                Option("channels", ",".join(aligned_names)),
                ".",
            )
        else:
            outcome = f"are taken as {shown_list(aligned_names)}. Give queries in that order."
        warn(
            f"{source}: its channels {shown_list(names)} are in another order than earlier ones, "
            "and ",
            outcome,
        )
        return unchanged if fixed else aligned

    def _aligned_positions(self, names: Sequence[str]) -> list[int]:
        """Return the order that agrees with earlier sources, and remember it for later ones."""
        keys = [name.casefold() for name in names]
        if _has_repeats(keys):
            keys = list(names)  # The names may differ only in case.
        if _has_repeats(keys) or not all(keys):
            return list(range(len(keys)))
        if not self._first_order:
            self._first_order = keys
        name_set = frozenset(keys)
        if name_set not in self._order_by_names:
            self._order_by_names[name_set] = self._fitted_to_first_source(keys)
        return [keys.index(key) for key in self._order_by_names[name_set]]

    def _fitted_to_first_source(self, keys: list[str]) -> list[str]:
        """Put the names that the first source also has where it has them.

        The other names fill the remaining positions in turn. After Z, N, E, for example, the
        channels 1, 2, Z become Z, 1, 2.
        """
        if len(keys) != len(self._first_order):
            return keys
        new_keys = (key for key in keys if key not in self._first_order)
        return [key if key in keys else next(new_keys) for key in self._first_order]


def _has_repeats(names: list[str]) -> bool:
    return len(set(names)) < len(names)
