"""An index keeps no names of channels, so the sources of one write must agree on their order."""

from collections.abc import Sequence

from ...messages import warn
from ..advice import Advice, flags
from .content import shown


def listed(names: Sequence[str]) -> str:
    return ", ".join(map(shown, names[:8])) + (", ..." if len(names) > 8 else "")


class ChannelOrder:
    """The names that earlier sources gave their channels."""

    def __init__(self) -> None:
        self._first: list[str] = []
        self._orders: dict[frozenset[str], list[str]] = {}  # for each set of names

    def places(self, names: Sequence[str]) -> list[int]:
        """Return the order in which to take a source's channels.

        Names that have been met together keep the order that they had. In a new set, those that
        the first source has too go where it has them, and the others fill the rest in turn.
        """
        keys = [name.casefold() for name in names]
        keys = keys if len(set(keys)) == len(keys) else list(names)  # they may differ only in case
        if len(set(keys)) < len(keys) or not all(keys):
            return list(range(len(keys)))
        first = self._first = self._first or keys
        if (own := frozenset(keys)) not in self._orders:
            others = (key for key in keys if key not in first)
            fitted = (key if key in own else next(others) for key in first)
            self._orders[own] = list(fitted) if len(first) == len(keys) else keys
        return [keys.index(key) for key in self._orders[own]]

    def arranged(self, source: str, names: Sequence[str], fixed: bool = False) -> list[int]:
        """Return `places`, and warn if any has moved. The caller chose a `fixed` order itself."""
        places, given = self.places(names), list(range(len(names)))
        if places == given:
            return given
        wanted = [names[place] for place in places]
        outcome = (
            f"were picked by number, and stay so. To align them, use "
            f"{flags(channels=','.join(wanted))}."
            if fixed
            else f"are taken as {listed(wanted)}. Give queries in that order."
        )
        message = f"its channels {listed(names)} are in another order than earlier ones, and "
        warn(Advice(message + outcome, f"{source}: "))
        return given if fixed else places
