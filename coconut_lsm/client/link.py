"""Sends requests to the service, retries them, and raises its failures as the library's errors."""

import contextlib
import email.utils
import json
import math
import re
import time
from collections.abc import Callable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any, TypeVar

import httpx

from .. import errors, inputs, wire
from ..errors import CoconutError, InputError
from ..kernels.layout import Array
from ..recordings.view import UnknownRecording

_T = TypeVar("_T")
_NEVER_SENT = (httpx.ConnectError, httpx.ConnectTimeout, httpx.PoolTimeout)
_CONNECT_SECONDS = 10
_FIRST_PAUSE = 0.05  # The seconds before the first retry. Each later pause is twice as long.
_LONGEST_PAUSE = 2
_FOR_EVER = 1e9  # A timeout of this many seconds or more means none.

_NOT_CARRIED_OUT = (408, 429)  # These statuses say that the request had no effect.
_WORTH_RETRYING = (*_NOT_CARRIED_OUT, 502, 503, 504)


class Unreachable(CoconutError, ConnectionError):
    """The service gave no answer, even after retries."""


class TooLarge(InputError):
    """The reply would exceed a limit of the service."""


class _Unavailable(Exception):
    """The service, or a proxy in front of it, says that it cannot answer now."""

    def __init__(self, message: str, had_no_effect: bool, pause: float) -> None:
        super().__init__(message)
        self.had_no_effect = had_no_effect
        self.pause = pause  # The seconds that it asked us to wait.


class Link:
    """The pool of connections to one service.

    Attributes:
        description: the reply to GET /settings, with the index's kind and settings.
        limits: the service's limits, as attributes.
    """

    def __init__(self, url: Any, token: Any, timeout: Any, patience: Any) -> None:
        address = _checked_url(url)
        if token is not None and not (isinstance(token, str) and re.fullmatch("[!-~]*", token)):
            raise InputError("token must be text of printable ASCII, with no spaces or newline.")
        seconds = math.inf if timeout is None else inputs.real("timeout", timeout)
        patience = inputs.real("patience", patience)
        self.url = str(address).rstrip("/")
        self._patience = 0.0  # The first request is not retried, so a mistyped URL fails at once.
        self.closed = False
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"} if token else None,
            timeout=httpx.Timeout(
                seconds if seconds < _FOR_EVER else None, connect=_CONNECT_SECONDS
            ),
            limits=httpx.Limits(max_connections=None),  # Each waiting watch holds a connection.
            trust_env=not wire.is_loopback(address.host),  # A proxy cannot reach our loopback.
            verify=address.scheme == "https",  # Loading the certificates is slow.
        )
        try:
            self.description = self._fetch_description()
        except BaseException:
            self._http.close()
            raise
        self._patience = patience
        self.limits = SimpleNamespace(**self.description["limits"])

    def _fetch_description(self) -> dict[str, Any]:
        try:
            description = self.get("/settings")
        except Unreachable as error:
            raise Unreachable(f"{error} Is `coconut-lsm serve` running there?") from None
        except (KeyError, ValueError) as error:
            # Errors about access say what is wrong. Any other means that this is not the service.
            if "token" in str(error) or "Host" in str(error):
                raise
            description = {}
        if (
            not isinstance(description, dict)
            or not {"kind", "settings", "limits"} <= description.keys()
        ):
            raise InputError(
                f"{self.url} does not answer as this release's `coconut-lsm serve` does. Check the "
                "URL, or upgrade the service."
            )
        return description

    def get(self, path: str, **parameters: Any) -> dict[str, Any]:
        given = {name: value for name, value in parameters.items() if value is not None}
        return self.call("GET", path, repeatable=True, params=given)

    def post(
        self,
        path: str,
        fields: Mapping[str, Any],
        arrays: Mapping[str, Array] | None = None,
        *,
        repeatable: bool,
        **options: Any,
    ) -> dict[str, Any]:
        return self.call(
            "POST", path, repeatable=repeatable, body=wire.pack(fields, arrays or {}), **options
        )

    def call(self, method: str, path: str, *, repeatable: bool, **options: Any) -> dict[str, Any]:
        """Send a request, and return its reply. `repeatable` says that sending it twice is safe."""

        def attempt(_: object) -> dict[str, Any]:
            with self.open_stream(method, path, **options) as response:
                packed = response.headers.get("content-type") == wire.PACKED
                reply: dict[str, Any] = (wire.unpack if packed else json.loads)(response.read())
            return reply

        return self.with_retries(attempt, repeatable)

    @contextlib.contextmanager
    def open_stream(
        self, method: str, path: str, body: bytes | None = None, **options: Any
    ) -> Iterator[httpx.Response]:
        """Send a request once, and yield its successful reply, with the body still unread."""
        self.require_open()
        headers = {"Accept": f"{wire.PACKED}, application/json"}
        if body is not None:
            headers["Content-Type"] = wire.PACKED
        with self._http.stream(method, path, content=body, headers=headers, **options) as response:
            if response.status_code != 200:
                raise _error_from_response(response)
            yield response

    def with_retries(self, attempt: Callable[[Callable[[], None]], _T], repeatable: bool) -> _T:
        """Call `attempt` until it succeeds, or until the service has been unavailable for too long.

        `attempt` is passed a function, which it may call to report that the service has answered.
        That restarts the patience, which a long-lived watch needs.
        """
        deadline = math.inf
        pause = _FIRST_PAUSE

        def restart_patience() -> None:
            nonlocal deadline, pause
            deadline = math.inf
            pause = _FIRST_PAUSE

        while True:
            try:
                return attempt(restart_patience)
            except httpx.InvalidURL:
                raise InputError("a name or label is too long to send in a URL.") from None
            except (httpx.RequestError, _Unavailable) as error:
                self.require_open()
                if isinstance(error, _Unavailable):
                    may_retry = repeatable or error.had_no_effect
                    wait = max(pause, error.pause)
                else:
                    may_retry = repeatable or isinstance(error, _NEVER_SENT)
                    wait = pause
                now = time.monotonic()
                deadline = min(deadline, now + self._patience)
                if not may_retry or now + wait > deadline:
                    cause = (str(error) or type(error).__name__).rstrip(".")
                    doubt = "" if may_retry else " The write may have been stored, or not."
                    raise Unreachable(f"no answer from {self.url}: {cause}.{doubt}") from None
            time.sleep(wait)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def require_open(self) -> None:
        if self.closed:
            raise InputError(f"the connection to {self.url} is closed. Connect again.")

    def close(self) -> None:
        self.closed = True
        self._http.close()


def error_from_reply(kind: str | None, message: str) -> Exception:
    """Rebuild one of the library's errors from the name of its class and its message."""
    if kind == "UnknownRecording":
        return UnknownRecording(message.replace("GET /recordings", "recordings()"))
    if kind == "KeyError":
        return KeyError(message.removesuffix("."))
    if kind == "TooLarge":
        return TooLarge(message)
    if kind is not None and kind in errors.__all__:
        error: Exception = getattr(errors, kind)(message)
        return error
    return CoconutError(message)


def _error_from_response(response: httpx.Response) -> Exception:
    status = response.status_code
    kind = response.headers.get(wire.KIND_HEADER)
    try:
        message = str(json.loads(response.read())["error"])
    except (ValueError, KeyError, TypeError):
        message = f"the reply has the status {status} {response.reason_phrase}."
    if kind:
        return error_from_reply(kind, message)
    if status in _WORTH_RETRYING:
        pause = _retry_seconds(response.headers.get("retry-after", ""))
        return _Unavailable(message, status in _NOT_CARRIED_OUT, pause)
    if status == 401:
        return InputError("the token is missing or wrong. Pass the service's as token=.")
    return (InputError if status < 500 else CoconutError)(message)


def _retry_seconds(retry_after: str) -> float:
    """Read a Retry-After header, which holds either seconds or a date."""
    if re.fullmatch("[0-9]{1,9}", retry_after):
        return int(retry_after)
    date = email.utils.parsedate_tz(retry_after)
    return email.utils.mktime_tz(date) - time.time() if date else 0


def _checked_url(url: Any) -> httpx.URL:
    try:
        address = httpx.URL(url)
    except (httpx.InvalidURL, TypeError):
        address = httpx.URL()
    if address.userinfo:
        raise InputError("the URL holds a user or password. Pass the service's token as token=.")
    usable = address.host and not address.query and (address.port or 0) < 65_536
    if address.scheme not in ("http", "https") or not usable:
        raise InputError(
            f'url is {inputs.shown(url)}. Pass one such as "http://localhost:8000"; for a folder, '
            "use open()."
        )
    return address
