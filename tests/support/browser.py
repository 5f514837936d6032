"""A real, headless Chromium that can reach no host."""

import json
import os
import shutil
from contextlib import contextmanager
from unittest import mock

import pytest
from selenium import webdriver

DESKTOP, PHONE = (1280, 800), (390, 760)

_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


class Browser:
    def __init__(self, driver):
        self.driver = driver

    def open(self, page, size=DESKTOP, fragment=""):
        """Load a file, or a URL on loopback, on a screen of `size`. A phone has a touch screen."""
        screen = {"width": size[0], "height": size[1], "deviceScaleFactor": 1}
        self.send("Emulation.setDeviceMetricsOverride", **screen, mobile=size == PHONE)
        self.send("Emulation.setTouchEmulationEnabled", enabled=size == PHONE)
        self.driver.get("about:blank")
        self.errors(), self.requests()
        self.driver.get((page if isinstance(page, str) else page.as_uri()) + fragment)

    def send(self, command, **parameters):
        return self.driver.execute_cdp_cmd(command, parameters)

    def run(self, script, *arguments):
        return self.driver.execute_script(script, *arguments)

    def find(self, selector):
        return self.driver.find_element("css selector", selector)

    def find_all(self, selector):
        return self.driver.find_elements("css selector", selector)

    def text(self, selector="body"):
        """Return what a reader sees, with single spaces."""
        return " ".join(self.run("return arguments[0].innerText", self.find(selector)).split())

    def errors(self):
        """Return the failures of scripts and the refused requests since the last call."""
        log = self.driver.get_log("browser")
        return [entry["message"] for entry in log if entry["level"] == "SEVERE"]

    def requests(self):
        """Return what was requested since the last call, besides pictures inside the page."""
        log = self.driver.get_log("performance")
        events = (json.loads(entry["message"])["message"] for entry in log)
        sent = (event for event in events if event["method"] == "Network.requestWillBeSent")
        urls = (event["params"]["request"]["url"] for event in sent)
        return [url for url in urls if not url.startswith("data:")]


def _programs():
    browsers = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    return next(filter(None, browsers), None), shutil.which("chromedriver")


def has_chromium():
    return all(_programs())


@contextmanager
def chromium(profile):
    """Start the browser with an empty `profile` folder, or skip the test if there is none."""
    if not has_chromium():
        pytest.skip("this test needs chromium and chromedriver on PATH")
    program, driver_program = _programs()
    options = webdriver.ChromeOptions()
    options.binary_location = program
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    for flag in (*_FLAGS, f"--user-data-dir={profile}", *["--no-sandbox"] * is_root):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    offline = {"SE_OFFLINE": "true", "SE_AVOID_STATS": "true", "no_proxy": "localhost,127.0.0.1"}
    with (
        mock.patch.dict(os.environ, offline),
        webdriver.Chrome(options, webdriver.ChromeService(driver_program)) as driver,
    ):
        yield Browser(driver)
