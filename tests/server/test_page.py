"""The page, in Chromium. `COCONUT_PICTURES=1` saves the manual's screenshot too."""

import contextlib
import os

import numpy as np
import pytest

import coconut_lsm
from tests import oracle
from tests.server.browser import PROGRAM, Browser
from tests.server.service import ROOT, Service, until

HTML = '<img src=x onerror="document.title=1"><script>document.title=2</script>&amp;'
TOKEN, LARGE_ID = "made-up-for-this-test", 2**53 + 1


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    if not PROGRAM:
        missing = pytest.fail if os.environ.get("COCONUT_CI") else pytest.skip
        missing("needs Chromium: apt-get install chromium-headless-shell")
    with contextlib.closing(Browser(tmp_path_factory.mktemp("browser"))) as browser:
        yield browser


@pytest.fixture
def browser(chromium):
    yield chromium
    assert chromium.run("document.title") == "coconut-lsm"
    assert chromium.seen("Runtime.exceptionThrown") == []
    assert [e for e in chromium.seen("Log.entryAdded") if e["entry"]["source"] == "security"] == []
    asked = [event["request"]["url"] for event in chromium.seen("Network.requestWillBeSent")]
    origin = chromium.run("location.origin")
    assert asked and [url for url in asked if not url.startswith((origin, "data:"))] == []
    assert TOKEN not in "".join(asked)
    chromium.call("Page.navigate", url="about:blank")


def pasted(values):
    return ", ".join(map(str, values))


def drawn(browser, where):
    """The heights of each match's curve."""
    script = (
        f"[...document.querySelectorAll('{where} .match')].map(e => [...e.points].map(p => -p.y))"
    )
    return np.array(browser.run(script))


def test_the_page_asks_for_the_token_then_searches_and_alerts_and_html_stays_text(browser, path):
    rows, ids = oracle.walks(50, 16), [*range(49), LARGE_ID]
    with coconut_lsm.open(path, 16) as index:
        index.add(rows, ids, labels=[None] * 49 + [HTML])
    with Service(path, token=TOKEN) as service, coconut_lsm.connect(service.url, TOKEN) as index:
        browser.visit(f"{service.url}/")
        browser.wait_for("#status", "needs its token")
        for token, shown in ("wrong", ("#status", "wrong")), (TOKEN, ("#counts", "series50")):
            assert browser.texts("main") == []
            browser.type("#token", token)
            browser.click("#sign-in button")
            browser.wait_for(*shown)
        assert browser.texts("#levels tr:last-child td")[1:3] == ["1", "50"]

        for text, cause in ("1 2 <b>", "“<b>” is not"), ("1,5 2,5", "or two?"), ("1 2", "length 2"):
            browser.type("#values", text)
            browser.click("#search button")
            browser.wait_for("#search-note", cause)
        browser.type("#values", pasted(3 * rows[49] + 1))
        browser.click("#search button")
        browser.wait_for("#search-note", "4 found")
        nearest = np.argsort(oracle.distances(rows, rows[49]))[:4]
        names = [f"id {LARGE_ID} {HTML}", *(f"id {row} " for row in nearest[1:])]
        assert browser.texts("#matches b") == names
        curves = oracle.znorm(drawn(browser, "#matches"))
        np.testing.assert_allclose(curves, oracle.znorm(rows[nearest]), atol=1e-3)

        browser.type("#id", "7")
        browser.click("#take button")
        until(lambda: browser.texts("#matches b")[:1] == ["id 7 "])
        browser.click("#toggle")
        browser.wait_for("#watch-note", "0 so far")
        index.add([-rows[7], rows[7]], [100, 101], labels=HTML)
        browser.wait_for("#watch-note", "1 so far")
        assert browser.texts("#alerts b") == [f"id 101 {HTML}"]
        assert browser.run("document.querySelectorAll('img, main script').length") == 0
        browser.click("#toggle")
        until(lambda: service.metric("coconut_requests_in_progress", TOKEN) == 0)


def test_alerts_on_recordings_go_on_after_a_restart(browser, path):
    random, steps = np.random.default_rng(0), np.arange(48)
    leak = np.where(steps < 36, steps / 36, 0)
    names = [f"web-{number}" for number in range(39)] + ["<i>db/1</i>"]
    cpu = 0.3 + 0.03 * random.standard_normal((len(names), 2200))
    for host, at in (3, 500), (39, 1200), (17, 800), (8, 90), (39, 2020), (21, 2120), (5, 2110):
        cpu[host, at : at + 48] += random.uniform(0.4, 0.6) * leak

    def send(start, stop):
        moment = first + np.timedelta64(10 * start, "s")
        hosts.append_many(dict(zip(names, cpu[:, start:stop], strict=True)), start=moment, rate=0.1)

    first = np.datetime64("now") - np.timedelta64(22_000, "s")
    options = {"recordings": True, "keep": "24h"}
    with Service(path, 48, **options) as service, coconut_lsm.connect(service.url) as hosts:
        send(0, 2000)
        hosts.flush()
        browser.visit(f"{service.url}/")
        browser.wait_for("#counts", "recordings40samples80,000")
        browser.type("#name", names[39])
        browser.type("#offset", "1200")
        browser.click("#take button")
        browser.wait_for("#search-note", "4 found")
        planted = {"web-3 at 500", "<i>db/1</i> at 1,200", "web-17 at 800", "web-8 at 90"}
        assert set(browser.texts("#matches b")) == planted
        browser.click("#toggle")
        browser.wait_for("#watch-note", "0 so far")
        send(2000, 2100)
        browser.wait_for("#watch-note", "1 so far")
        until(lambda: browser.texts("#counts dd")[-1] not in ("…", "0/s"))
        if os.environ.get("COCONUT_PICTURES"):
            (ROOT / "docs/images/page.png").write_bytes(browser.screenshot(1100))
    with coconut_lsm.open_recordings(path) as hosts:
        send(2100, 2200)
    with Service(path, port=service.port):
        browser.wait_for("#watch-note", "3 so far")
        *newer, oldest = browser.texts("#alerts b")
        assert (set(newer), oldest) == (
            {"web-21 at 2,120", "web-5 at 2,110"},
            f"{names[39]} at 2,020",
        )
