"""The `demo` command: run the main features on generated data, and check each answer by a scan."""

from ... import inputs
from ...kernels import kernel_info
from .. import flags
from ..flags import Args, Commands
from ..terminal import print_line
from .mining import find_motif_and_discord
from .seismic import watch_a_station
from .streaming import MIN_SERIES, compare_with_scan

_MAX_SERIES = 10**9


def register(commands: Commands) -> None:
    summary = "show the main features on generated data, and check each answer against a scan"
    parser = flags.add_command(commands, demo, summary, "", "--series 2000000", index=False)
    parser.add_argument(
        "--series",
        type=int,
        default=500_000,
        metavar="N",
        help="how many series to generate; each takes 1 KB of memory and 1.5 KB of disk "
        "(default: 500000)",
    )


def demo(args: Args) -> None:
    count = inputs.whole("series", args.series, MIN_SERIES, _MAX_SERIES)
    print_line(f"Three jobs, in temporary indexes, on {kernel_info()['kernels']} kernels.")
    print_line()
    compare_with_scan(count)
    print_line()
    watch_a_station()
    print_line()
    find_motif_and_discord()
