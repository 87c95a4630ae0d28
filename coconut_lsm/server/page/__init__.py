"""The dashboard at /. Its three files are joined into one reply, which loads nothing else."""

import base64
import hashlib
from importlib import resources

from fastapi import FastAPI
from fastapi.responses import HTMLResponse


def add_route(app: FastAPI) -> None:
    folder = resources.files(__name__)
    html = folder.joinpath("page.html").read_text("utf-8")
    # The policy allows only our own style and script, by their hashes, so a label cannot run code.
    policy = "default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; "
    policy += "form-action 'none'; frame-ancestors 'none'"
    for tag, name in ("style", "page.css"), ("script", "page.js"):
        text = folder.joinpath(name).read_text("utf-8")
        html = html.replace(f"</{tag}>", f"{text}</{tag}>")
        digest = base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
        policy += f"; {tag}-src 'sha256-{digest}'"

    @app.get("/", response_class=HTMLResponse)
    async def page() -> HTMLResponse:
        """Get a dashboard that shows the index, searches it, and gives live alerts."""
        return HTMLResponse(html, headers={"Content-Security-Policy": policy})
