"""The routes that list and read recordings."""

from typing import Annotated, Any

from fastapi import FastAPI, Query, Request, Response
from starlette.convertors import PathConvertor, register_url_convertor

from .. import RecordingIndex, internal
from ..kernels.layout import HIGHEST
from . import limits, replies, results, uploads
from .replies import TooLarge, reply
from .served import Served


class _AnyText(PathConvertor):
    """Matches any text. Starlette's own convertor drops a newline from the end of a name."""

    regex = r"[\s\S]*"


register_url_convertor("any_text", _AnyText())
# A name may hold slashes. That is safe, since it is never used as a file name.
RECORDING_PATH = "/recordings/{name:any_text}"
_POSITION = Query(ge=0, le=HIGHEST)


def add_routes(app: FastAPI, served: Served[RecordingIndex]) -> None:
    index = served.index
    work = served.work

    @app.get("/recordings", response_model=results.Listing)
    async def list_recordings(request: Request, rates: bool = False) -> Response:
        """List the recordings with their sizes. `rates` adds the sample rates that are known."""
        uploads.check_url(request, "rates")

        def listing() -> Response:
            extra = {"rates": internal.rates_of(index)} if rates else {}
            return reply({"recordings": index.recordings(), **extra})

        return await work.read(listing)

    @app.get(RECORDING_PATH, response_model=results.Samples)
    async def get_samples(
        request: Request,
        name: str,
        start: Annotated[int, _POSITION] = 0,
        stop: Annotated[int | None, _POSITION] = None,
        times: bool = False,
    ) -> Response:
        """Read the samples from `start` up to `stop`, with null for a gap. `times` adds times."""
        uploads.check_url(request, "start", "stop", "times")
        return await work.read(lambda: _samples(request, index, name, start, stop, times))


def _samples(
    request: Request, index: RecordingIndex, name: str, start: int, stop: int | None, times: bool
) -> Response:
    with index.snapshot() as snapshot:
        size = internal.sizes_of(snapshot, [name])[name]
        end = min(size, HIGHEST if stop is None else stop)
        values_per_sample = snapshot.settings["channels"] + int(times)
        most = limits.VALUES // values_per_sample
        if end - start > most:
            raise TooLarge(
                f"that is {end - start:,} samples, and a reply holds {most:,}. "
                "Ask for a part, with start and stop."
            )
        arrays: dict[str, Any] = {"samples": snapshot.get(name, start, end)}
        if times:
            arrays["times"] = snapshot.times(name, start, end)
        for_client = {"size": size, "rate": internal.rate_of(snapshot, name)}
    return replies.with_arrays(
        request, for_client if replies.wants_packed(request) else {}, **arrays
    )
