"""A headless Chromium, where the machine has one. `.ci/run` installs it."""

import json
import shutil
from contextlib import contextmanager
from importlib.util import find_spec

DRIVER = shutil.which("chromedriver")


def can_start():
    """Chromium reserves far more address space than it uses."""
    if DRIVER and find_spec("resource"):
        import resource

        return resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY
    return bool(DRIVER)


@contextmanager
def opened(path):
    from selenium import webdriver
    from selenium.webdriver.support.wait import WebDriverWait

    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium") or ""
    for flag in (
        "headless=new",
        "no-sandbox",
        "disable-gpu",
        "disable-dev-shm-usage",
        "window-size=1360,1050",
        "disable-background-networking",
    ):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL", "performance": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        driver.get(path.resolve().as_uri())
        driver.until = WebDriverWait(driver, 60, 0.02).until
        driver.until(lambda _: driver.find_element("id", "moment").text)
        yield driver


def requests_of(driver):
    events = [json.loads(entry["message"])["message"] for entry in driver.get_log("performance")]
    sent = [one["params"] for one in events if one["method"] == "Network.requestWillBeSent"]
    return [one["request"]["url"] for one in sent if one["documentURL"].startswith("file:")]
