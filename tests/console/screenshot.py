"""Take docs/console.png from the real service on a simulated day: `make screenshot`."""

from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

from dispatchd.adapters.http import serve
from tests.console.browser import chromium
from tests.console.real_day import eventful_day
from tests.deploy.tools import PROJECT

if __name__ == "__main__":
    with (
        TemporaryDirectory() as folder,
        closing(eventful_day(Path(folder)).service) as service,
        serve("127.0.0.1:0", service.view) as url,
        chromium() as browser,
    ):
        page = browser.new_page(viewport={"width": 1920, "height": 1000})
        page.goto(url)
        page.wait_for_selector("#cost .xtick")
        # The charts settle into the room that the alarms have left them.
        page.wait_for_timeout(1000)
        page.screenshot(path=PROJECT / "docs/console.png", full_page=True)
