import gc
import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.channels import Cli
from tests.support.processes import NOT_INSTALLABLE, TOOL_ENV, Lab, tool

settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Or each full collection would go through all of SciPy and every test again."""
    gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Under CI a skip would hide a missing tool, so it fails. What cannot be installed may skip."""
    report = yield
    if report.skipped and os.environ.get("CI") and NOT_INSTALLABLE not in str(report.longrepr):
        report.outcome = "failed"
        report.longrepr = f"skipped under CI: {report.longrepr}"
    return report


@pytest.fixture
def cli(tmp_path, capsys, monkeypatch):
    return Cli(tmp_path, capsys, monkeypatch)


@pytest.fixture
def lab(tmp_path):
    with Lab(tmp_path) as lab:
        yield lab


@pytest.fixture
def page():
    """A browser's page, on which any error or request to another host fails the test."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"), env=TOOL_ENV)
        page, problems = browser.new_page(), []
        page.on(
            "console", lambda message: message.type == "error" and problems.append(message.text)
        )
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda r: r.url.startswith("http://127.0.0.1") or problems.append(r.url))
        yield page
        browser.close()
    assert problems == []
