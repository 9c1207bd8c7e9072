"""A real browser, for the console and the report."""

import re

import pytest

from tests.console.browser import chromium


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def expect(browser):
    from playwright.sync_api import expect

    expect.set_options(timeout=30_000)
    return expect


@pytest.fixture
def page(browser):
    """Far from UTC. It fails its test on any script error, breach of its policy, or request to another place."""
    page = browser.new_page(viewport={"width": 1280, "height": 1200}, timezone_id="Asia/Kolkata")
    faults, requests = [], []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: "Content Security Policy" in message.text and faults.append(message.text))
    page.on("request", lambda request: requests.append(request.url))
    yield page
    page.close()
    assert not faults
    assert {re.sub(r"console\.json.*", "", url) for url in requests} == {requests[0]}
