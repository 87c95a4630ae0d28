"""Picks the columns to read from a table in which each column of values is a signal."""

import re

from ....errors import InputError
from ....messages import Option, joined
from ...source.quoting import shown_list
from .. import column_names
from ..columns import Column
from ..kinds import Kind
from .table import Table

_NUMBERED_NAME = re.compile(r"(\D{0,99}?)\d{1,9}\W*")  # The group is the prefix, such as "ch".
_MAX_OFFERED_CHANNELS = 8


def pick_channels(table: Table, signals: list[Column]) -> list[Column]:
    """Return the signals that the options pick, the only signal, or the one named "value".

    Raises:
        InputError: there are several signals, and nothing picks among them.
    """
    options = table.options
    if options.channels == "all" or (len(signals) == 1 and not options.picks_channels):
        order = table.source.align_channels([column.name for column in signals])
        return [signals[index] for index in order]
    if options.picks_channels:
        return _picked_by_option(table, signals)
    if not table.listed_values and (named_value := table.named(column_names.VALUE)):
        return named_value[:1]
    raise _nothing_picked(table, signals)


def _picked_by_option(table: Table, signals: list[Column]) -> list[Column]:
    source = table.source
    in_file_order = _countable_columns(table, signals)
    channels = _in_channel_order(table, in_file_order)
    picked = [channels[number] for number in source.pick_channels(_channel_names(channels))]
    if picked == channels[:1] and picked[0] not in signals:
        first_signal = Option("channel", channels.index(signals[0]))
        source.note("channel 0 holds the times, so this is ", first_signal)
        return signals[:1]
    if times := [column for column in picked if column not in signals]:
        raise source.error(f"{times[0].title} holds times. Pick a column of values, by its name.")
    for column in picked:
        number = channels.index(column)
        if not column.is_chosen_value and number != in_file_order.index(column):
            order = shown_list([channel.reference for channel in channels])
            source.warn(
                f"channel {number} is {column.title}, because the columns are counted in the "
                f"order {order}. A name is safer: ",
                Option("channel", column.reference),
                ".",
            )
    return picked


def _nothing_picked(table: Table, signals: list[Column]) -> InputError:
    channels = _in_channel_order(table, _countable_columns(table, signals))
    names = _channel_names(channels)
    varying_first = sorted(signals, key=lambda column: column.is_constant)
    offers: list[str | Option] = [
        Option("channel", column.name if names.count(column.name) == 1 else channels.index(column))
        for column in varying_first[:_MAX_OFFERED_CHANNELS]
    ]
    if len(signals) > _MAX_OFFERED_CHANNELS:
        offers.append("...")
    return table.source.error(
        f"there are {len(signals)} columns of values. If each is a signal, pick one: ",
        joined(", ", offers),
        "; or read them together with ",
        Option("channels", "all"),
        ". If each row is a series, use ",
        Option("form", "wide"),
        ". If one column holds times or the names of series, say which with ",
        Option("time_column"),
        " or ",
        Option("label_column"),
        ".",
    )


def _channel_names(channels: list[Column]) -> list[str]:
    return [column.name or str(number) for number, column in enumerate(channels)]


def _countable_columns(table: Table, signals: list[Column]) -> list[Column]:
    """Return the columns that have a channel number, from the left.

    These are the signals, and the numeric times that neither an option nor a plain name marks as
    times. Whether such a column is recognised depends on its cells, and the number of a channel
    must not depend on that.
    """
    countable = set(signals)
    if not table.listed_values:
        plain_names = column_names.TIME + column_names.OFTEN_TIME
        countable.update(
            column
            for column in table.with_role("time", "partial time")
            if column.kind == Kind.NUMBER
            and column not in table.time_from_options
            and column.folded_name not in plain_names
        )
    return sorted(countable, key=lambda column: column.position)


def _in_channel_order(table: Table, columns: list[Column]) -> list[Column]:
    """Sort the columns by channel number. Scripts rely on these numbers, so they must not change.

    If most names are like ch1 and ch2, those columns come first. Otherwise the plain numbers come
    first, before a target and before numbers with units or markers.
    """
    plain = [
        column
        for column in columns
        if column.holds_plain_numbers and column.folded_name not in column_names.LABEL
    ]
    preferred = _numbered_majority(plain) or plain

    # The values that open a table keep channel 0, as lead I does in `I, V1, V2, V3`.
    leftmost = columns[0]
    has_keys = any(key.position < leftmost.position or key.role != "text" for key in table.keys)
    opens_table = not has_keys and (leftmost.position == 0 or leftmost not in plain)
    if leftmost not in preferred and opens_table:
        return columns
    return sorted(columns, key=lambda column: column not in preferred)


def _numbered_majority(columns: list[Column]) -> list[Column]:
    """Return the columns with numbered names, if they are a majority and share one prefix."""
    prefixes = {
        column: found[1].casefold()
        for column in columns
        if (found := _NUMBERED_NAME.fullmatch(column.name))
    }
    is_majority = len(prefixes) > 1 and len(prefixes) > len(columns) / 2
    return list(prefixes) if is_majority and len(set(prefixes.values())) == 1 else []
