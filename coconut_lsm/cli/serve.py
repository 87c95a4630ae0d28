"""The `serve` command: run the HTTP service on an index."""

from . import flags
from .flags import Args, Commands


def register(commands: Commands) -> None:
    parser = flags.add_command(
        commands,
        serve,
        "accept data, answer searches and send alerts over HTTP",
        "beats.coconut --length 256",
        "hosts.coconut --recordings --length any --keep 24h",
    )
    add = parser.add_argument
    add("--host", default="127.0.0.1", help="the address to listen on (default: 127.0.0.1)")
    add("--port", type=int, default=8000, help="the port to listen on (default: 8000)")
    add("--keep", metavar="TIME", help="expire data older than this, such as 90m, 24h or 7d")
    add("--backups", metavar="FOLDER", help="the folder that POST /backup writes its copies to")
    add_setting = parser.add_argument_group("settings for creating the index").add_argument
    add_setting(
        "--length",
        type=flags.length_or_any,
        metavar="N",
        help="points per series; for recordings, the query length to index, or any",
    )
    add_setting(
        "--recordings",
        action="store_true",
        default=None,
        help="store long signals instead of series",
    )
    add_setting(
        "--channels", type=int, metavar="N", help="channels per series or recording (default: 1)"
    )


def serve(args: Args) -> None:
    from .. import server  # It needs optional packages, which the other commands do without.

    options = flags.given(args, ("recordings", "channels", "keep", "backups"))
    server.serve(args.index, length=args.length, host=args.host, port=args.port, **options)
