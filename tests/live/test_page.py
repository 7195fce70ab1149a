"""The operator's page, in Chromium where there is one."""

import json
import logging
import re
import shutil
import signal
import time
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest
from live_rig import rig, study_text

from dmpc_koopman.live.page.feed import Feed
from dmpc_koopman.live.page.snapshot import snapshot

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    told = []
    handler, log = logging.Handler(), logging.getLogger("dmpc_koopman.live")
    handler.emit = lambda record: told.append(record.getMessage())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    text = study_text().replace("Oven", MARKUP).replace('unit = "°C"', f'label = "{MARKUP}"')
    with rig(tmp_path_factory.mktemp("page"), text) as live, Feed("127.0.0.1:0") as feed:
        live.engage()
        for k in range(60):
            feed.publish(snapshot(live.do("manual Fan" if k > 30 else "mend").loop, 1e-3))
        for _ in range(600):
            url = re.search("http://[0-9.:]+", " ".join(told))
            if url and len(json.load(urlopen(f"{url[0]}/state")).get("trend", ())) == 60:
                break
            time.sleep(0.05)
        yield url[0], live, feed
    log.removeHandler(handler)
    log.setLevel(logging.NOTSET)


def test_the_price_of_a_binding_limit_is_what_moving_it_would_save(served):
    """One degree less takes 2 % less heat, at 0.01 EUR a second. The horizon's end sees less."""
    binding = json.load(urlopen(f"{served[0]}/state"))["binding"]
    assert (binding[0]["signal"], binding[0]["limit"]) == ("Temp", "soft min")
    assert binding[0]["price"] == pytest.approx(2 * 0.01 * 3600, rel=0.3)


@pytest.mark.parametrize(
    ("options", "code"), [({"method": "POST"}, 405), ({"headers": {"Host": "other"}}, 400)]
)
def test_it_only_shows_and_only_under_a_local_name(served, options, code):
    with pytest.raises(HTTPError) as error:
        urlopen(Request(f"{served[0]}/state", **options))
    assert error.value.code == code


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium on the PATH")
def test_the_page_fits_a_laptop_and_a_phone_and_names_stay_text(served):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        for width in (1280, 390):
            page, requests, errors = (
                browser.new_page(viewport={"width": width, "height": 800}),
                [],
                [],
            )
            page.on("request", lambda request, seen=requests: seen.append(request.url))
            page.on("pageerror", lambda error, seen=errors: seen.append(error))
            page.goto(served[0])
            page.wait_for_selector("figure svg")
            text = page.inner_text("body")
            assert text.count(MARKUP) == 3 and not page.query_selector("img")
            assert all(part in text for part in ("In control", "Fan is not in remote", "EUR/h"))
            assert page.get_attribute("#banner", "class") == "troubled"  # as an alarm stands
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert not errors and all(url.startswith(served[0]) for url in requests)
        page.route("**/state", lambda route: route.abort())
        page.wait_for_selector("text=No contact")


def test_a_page_that_hangs_never_holds_up_its_feed(served):
    """Far more is published than a pipe can hold, so a publisher that waited would never return."""
    _, live, feed = served
    feed._process.send_signal(signal.SIGSTOP)
    latest = snapshot(live.loop, 1)
    for _ in range(5000):
        feed.publish(latest)
    assert 0 < len(feed._waiting) <= 100
