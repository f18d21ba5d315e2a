"""Headless Chromium, for tests of what a report does."""

import json
import os
import shutil
from contextlib import contextmanager

import pytest

FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--enable-unsafe-swiftshader",  # WebGL with no graphics card
    "--window-size=1300,900",
]


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def load(self, path):
        self.driver.get("about:blank")
        self.errors(), self.requests()  # forget the browser's own first page
        self.driver.get(path.as_uri())

    def all(self, selector):
        return self.driver.find_elements("css selector", selector)

    def one(self, selector):
        return self.driver.find_element("css selector", selector)

    def click(self, element):
        """Click as a reader does, above the viewer, and wait for the viewer to catch up."""
        self.driver.execute_script("arguments[0].scrollIntoView(); scrollBy(0, -100)", element)
        element.click()
        self.settle()

    def settle(self):
        from selenium.webdriver.support.wait import WebDriverWait

        WebDriverWait(self.driver, 120, 0.05).until(lambda _: not self.all("[aria-busy=true]"))

    def await_frames(self):
        """Let the page react to a change of size, which takes it two frames."""
        for _ in range(3):
            self.driver.execute_async_script("requestAnimationFrame(arguments[0])")

    def save(self, button, folder, pattern):
        """Click a button that saves a file, and give that file."""
        from selenium.webdriver.support.wait import WebDriverWait

        where = {"behavior": "allow", "downloadPath": str(folder)}
        self.driver.execute_cdp_cmd("Browser.setDownloadBehavior", where)
        self.click(button)
        return WebDriverWait(self.driver, 60, 0.05).until(
            lambda _: next((x for x in folder.glob(pattern) if x.stat().st_size), None)
        )

    def errors(self):
        """The console's errors, and WebGL's, which it calls warnings, since the last call."""
        log = self.driver.get_log("browser")
        return [x["message"] for x in log if x["level"] == "SEVERE" or "INVALID_" in x["message"]]

    def requests(self):
        """The addresses asked for since the last call, other than of data within the page."""
        events = [json.loads(x["message"])["message"] for x in self.driver.get_log("performance")]
        sent = [x["params"] for x in events if x["method"] == "Network.requestWillBeSent"]
        addresses = [x["request"]["url"] for x in sent]
        return [x for x in addresses if not x.startswith(("data:", "blob:"))]


@contextmanager
def chromium(profile):
    """Start the Chromium that is on PATH, or skip the test."""
    binary = shutil.which("chromium") or shutil.which("chromium-browser")
    driver_path = shutil.which("chromedriver")
    if not binary or not driver_path:
        pytest.skip("chromium and chromedriver are not both on PATH")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = binary
    as_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in [*FLAGS, f"--user-data-dir={profile}", *(["--no-sandbox"] if as_root else [])]:
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver_path)) as driver:
        yield Browser(driver)
