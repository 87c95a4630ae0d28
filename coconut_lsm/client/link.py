"""Requests to the service: their retries, and its failures as the library's errors."""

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
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 2


class Unreachable(CoconutError, ConnectionError):
    pass


class TooLarge(InputError):
    """The reply would pass a limit of the service."""


class _Away(Exception):
    """The service, or a proxy before it, says that it cannot answer now."""

    def __init__(self, message: str, untouched: bool, pause: float) -> None:
        super().__init__(message)
        self.untouched, self.pause = untouched, pause


class Link:
    def __init__(self, url: Any, token: Any, timeout: Any, patience: Any) -> None:
        address = _checked_url(url)
        if token is not None and not (isinstance(token, str) and re.fullmatch("[!-~]*", token)):
            raise InputError("token must be text of printable ASCII, with no spaces or newline.")
        seconds = math.inf if timeout is None else inputs.real("timeout", timeout)
        patience = inputs.real("patience", patience)
        self.url, self._patience = str(address).rstrip("/"), 0.0  # a mistyped URL fails at once
        self.closed = False
        self._http = httpx.Client(
            base_url=address,
            headers={"Authorization": f"Bearer {token}"} if token else None,
            timeout=httpx.Timeout(seconds if seconds < 1e9 else None, connect=_CONNECT_SECONDS),
            limits=httpx.Limits(max_connections=None),  # each waiting watch holds one
            trust_env=not wire.is_loopback(address.host),  # a proxy cannot reach this machine's
            verify=address.scheme == "https",  # loading the certificates is slow
        )
        try:
            self.about = self._introduced()
        except BaseException:
            self._http.close()
            raise
        self._patience, self.limits = patience, SimpleNamespace(**self.about["limits"])

    def _introduced(self) -> dict[str, Any]:
        try:
            about = self.get("/settings")
        except Unreachable as error:
            raise Unreachable(f"{error} Is `coconut-lsm serve` running there?") from None
        except (KeyError, ValueError) as error:
            if "token" in str(error) or "Host" in str(error):
                raise
            about = {}
        if not isinstance(about, dict) or not {"kind", "settings", "limits"} <= about.keys():
            raise InputError(
                f"{self.url} does not answer as this release's `coconut-lsm serve` does. Check the "
                "URL, or upgrade the service."
            )
        return about

    def get(self, path: str, **parameters: Any) -> dict[str, Any]:
        return self.call("GET", path, safe=True, params=given(parameters))

    def post(
        self,
        path: str,
        fields: Mapping[str, Any],
        arrays: Mapping[str, Array] | None = None,
        *,
        safe: bool,
        **options: Any,
    ) -> dict[str, Any]:
        return self.call("POST", path, safe=safe, body=wire.pack(fields, arrays or {}), **options)

    def call(self, method: str, path: str, *, safe: bool, **options: Any) -> dict[str, Any]:
        """`safe` says that carrying the request out twice does no harm."""

        def attempt(_: object) -> dict[str, Any]:
            with self.opened(method, path, **options) as response:
                packed = response.headers.get("content-type") == wire.PACKED
                reply: dict[str, Any] = (wire.unpack if packed else json.loads)(response.read())
            return reply

        return self.retrying(attempt, safe)

    @contextlib.contextmanager
    def opened(
        self, method: str, path: str, body: bytes | None = None, **options: Any
    ) -> Iterator[httpx.Response]:
        """A successful reply, whose body is yet to be read."""
        self.require_open()
        headers = {"Accept": f"{wire.PACKED}, application/json"}
        headers |= {} if body is None else {"Content-Type": wire.PACKED}
        with self._http.stream(method, path, content=body, headers=headers, **options) as response:
            if response.status_code != 200:
                raise _failure(response)
            yield response

    def retrying(self, attempt: Callable[[Callable[[], None]], _T], safe: bool) -> _T:
        """`attempt` is given a function, which it may call to say that the service was there."""
        deadline, pause = math.inf, _FIRST_PAUSE

        def start_afresh() -> None:
            nonlocal deadline, pause
            deadline, pause = math.inf, _FIRST_PAUSE

        while True:
            try:
                return attempt(start_afresh)
            except httpx.InvalidURL:
                raise InputError("a name or label is too long to send in a URL.") from None
            except (httpx.RequestError, _Away) as error:
                self.require_open()
                away = error if isinstance(error, _Away) else None
                untouched = away.untouched if away else isinstance(error, _NEVER_SENT)
                wait, now = max(pause, away.pause if away else 0), time.monotonic()
                deadline = min(deadline, now + self._patience)
                if not (safe or untouched) or now + wait > deadline:
                    cause = (str(error) or type(error).__name__).rstrip(".")
                    doubt = " The write may have been stored, or not." * (
                        not safe and not untouched
                    )
                    raise Unreachable(f"no answer from {self.url}: {cause}.{doubt}") from None
            time.sleep(wait)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def require_open(self) -> None:
        if self.closed:
            raise InputError(f"the connection to {self.url} is closed. Connect again.")

    def close(self) -> None:
        self.closed = True
        self._http.close()


def given(fields: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if value is not None}


def error_of(kind: str | None, message: str) -> Exception:
    """The library's own error, by the name that the service gave."""
    if kind == "UnknownRecording":
        return UnknownRecording(message.replace("GET /recordings", "recordings()"))
    if kind == "KeyError":
        return KeyError(message.removesuffix("."))
    if kind in ("TooLarge", *errors.__all__):
        error: Exception = (TooLarge if kind == "TooLarge" else getattr(errors, kind))(message)
        return error
    return CoconutError(message)


def _failure(response: httpx.Response) -> Exception:
    status, kind = response.status_code, response.headers.get(wire.KIND_HEADER)
    try:
        message = str(json.loads(response.read())["error"])
    except (ValueError, KeyError, TypeError):
        message = f"the reply has the status {status} {response.reason_phrase}."
    if kind:
        return error_of(kind, message)
    if status in (408, 429, 502, 503, 504):
        return _Away(message, status in (408, 429), _pause(response.headers.get("retry-after", "")))
    if status == 401:
        return InputError("the token is missing or wrong. Pass the service's as token=.")
    return (InputError if status < 500 else CoconutError)(message)


def _pause(retry_after: str) -> float:
    """The header gives seconds or a date."""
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
