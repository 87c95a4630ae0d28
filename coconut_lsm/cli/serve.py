"""`serve`: the HTTP service."""

from . import flags
from .flags import Args, Commands


def register(commands: Commands) -> None:
    summary = "take series and answer searches over HTTP"
    add = flags.command(commands, serve, summary, "beats.coconut --length 256").add_argument
    add("--length", type=int, metavar="N", help="points in a series, to create the index")
    add("--host", default="127.0.0.1", help="where to listen (default: 127.0.0.1)")
    add("--port", type=int, default=8000, help="the port (default: 8000)")


def serve(args: Args) -> None:
    from .. import server

    server.serve(args.index, length=args.length, host=args.host, port=args.port)
