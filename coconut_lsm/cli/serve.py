"""`serve`: the HTTP service."""

from . import flags
from .flags import Args, Commands


def register(commands: Commands) -> None:
    summary = "take data, answer searches and send alerts over HTTP"
    examples = "beats.coconut --length 256", "hosts.coconut --recordings --length any --keep 24h"
    parser = flags.command(commands, serve, summary, *examples)
    add = parser.add_argument
    add("--host", default="127.0.0.1", help="where to listen (default: 127.0.0.1)")
    add("--port", type=int, default=8000, help="the port (default: 8000)")
    add("--keep", metavar="TIME", help="expire what is older than this, such as 90m, 24h or 7d")
    add("--backups", metavar="FOLDER", help="where POST /backup puts its copies")
    add = parser.add_argument_group("to create the index").add_argument
    length = "points in a series; for recordings, the query length to speed up, or any"
    add("--length", type=flags.length_or_any, metavar="N", help=length)
    add("--recordings", action="store_true", default=None, help="hold long signals, not series")
    add("--channels", type=int, metavar="N", help="channels in each (default: 1)")


def serve(args: Args) -> None:
    from .. import server

    more = flags.given(args, ("recordings", "channels", "keep", "backups"))
    server.serve(args.index, length=args.length, host=args.host, port=args.port, **more)
