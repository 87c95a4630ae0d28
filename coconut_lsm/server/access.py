"""Decides who may call the service.

If a token is set, anyone who has it may call. Otherwise only programs on this machine may.
"""

import hashlib
import hmac
import os
import re
from collections.abc import Mapping

from .. import inputs
from ..errors import InputError
from ..wire import is_loopback
from .replies import Refusal

TOKEN_VARIABLE = "COCONUT_TOKEN"
# These need no token. The dashboard at / holds no data, and asks the user for the token itself.
OPEN_PATHS = ("/health", "/")
_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::\d*)?")


class Access:
    def __init__(self, host: str) -> None:
        """Read the token. Raises InputError unless it is safe to listen on `host`."""
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not token and not is_loopback(host):
            raise InputError(
                f"{inputs.shown(host)} is not a loopback address, so the service needs a token. "
                f"Set {TOKEN_VARIABLE} to a long random secret, or leave the host out."
            )
        if not re.fullmatch(r"[!-~]*", token):
            raise InputError(f"{TOKEN_VARIABLE} must be printable ASCII, with no spaces.")
        self._digest = _digest(token) if token else None

    @property
    def needs_token(self) -> bool:
        return self._digest is not None

    def check(self, path: str, headers: Mapping[str, str]) -> None:
        """Raise Refusal unless the caller may make this request."""
        if self._digest is None:
            _check_local(headers)
        elif path not in OPEN_PATHS:
            scheme, _, given = headers.get("authorization", "").partition(" ")
            matches = hmac.compare_digest(_digest(given.strip()), self._digest)
            if not matches or scheme.lower() != "bearer":
                raise Refusal(
                    401,
                    "the token is missing or wrong. Send the header Authorization: Bearer TOKEN.",
                    {"WWW-Authenticate": "Bearer"},
                )


def _digest(token: str) -> bytes:
    """Hash a token. All digests have one length, so a comparison cannot leak the token's length."""
    return hashlib.sha256(token.encode()).digest()


def _check_local(headers: Mapping[str, str]) -> None:
    """Refuse requests that a web page on another site made through the user's browser."""
    host = headers.get("host", "")
    match = _HOST.fullmatch(host)
    if not match or not is_loopback(match[1] or match[2]):
        raise Refusal(
            403,
            f"the Host header is {inputs.shown(host)}. Call the service as localhost or "
            f"127.0.0.1, or start it with {TOKEN_VARIABLE} set.",
        )
    if headers.get("origin", f"http://{host}") != f"http://{host}":
        raise Refusal(403, "the Origin header is that of a web page, which may not call this.")
