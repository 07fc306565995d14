"""The live page in headless Chromium."""

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support.processes import TOOL_ENV, eventually, tool

PLOTTED = "document.getElementById('sigma').data?.filter(t => t.meta).map(t => [t.meta, t.x, t.y])"
expect.set_options(timeout=60_000)


@pytest.fixture
def page():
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


def curve_of(report, estimator):
    points = [p for p in report["points"] if p["estimator"] == estimator and p["reliable"]]
    meta = {"channel": report["channel"], "estimator": estimator}
    return [meta, [p["tau"] for p in points], [p["value"] for p in points]]


def test_the_page_shows_the_apis_numbers_and_keeps_up(lab, page):
    broker, odd = lab.broker(), "<img src=x onerror=alert(1)><b>%{x}"
    daemon = lab.daemon(
        sources={"lab": broker.source},
        defaults={"source": "lab", "input": "phase", "estimators": ["oadev"], "stale_after": "1h"},
        channels={"first": {"topic": "first"}, odd: {"topic": "odd"}},
    ).until("source_up", 1)

    def send(topic, name, slots, samples):
        broker.publish(
            topic,
            ["\n".join(f"{1772619307 + k} {k**3 % 17 + len(topic) * k**2}e-9" for k in slots)],
        )
        return curve_of(daemon.report(name, samples), "oadev")

    def shows(*curves):
        eventually(lambda: page.evaluate(PLOTTED) == list(curves))

    page.goto(daemon.url)
    expect(page.locator("#empty")).to_contain_text("No samples yet")
    shows(send("first", "first", range(100), 100))
    expect(page.locator("#sigma .point")).to_have_count(6)
    expect(page.locator("#values tr")).to_have_count(6)
    first = send("first", "first", range(120, 300), 280)
    shows(first)
    eventually(lambda: page.evaluate("document.getElementById('phase').layout.shapes.length") == 1)
    other = send("odd", odd, range(50), 50)
    page.get_by_role("button", name=odd).click()
    shows(other)
    page.get_by_label("Overlay first").check()
    shows(other, first)
    expect(page.locator("#sigma .legendtext").first).to_have_text(f"{odd} oadev")
    expect(page.locator("#name")).to_have_text(odd)
    with page.expect_download() as download:
        page.get_by_text("Download CSV").click()
    assert f",1d,oadev,1.0,{other[2][0]!r}," in download.value.path().read_text()
    page.set_viewport_size({"width": 360, "height": 740})
    eventually(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)


def test_a_demo_clock_degrades_and_its_alert_shows(lab, page):
    demo = lab.command("demo", "--listen", "127.0.0.1:0")
    page.goto(f"{demo.url}/#channel=simulated-rubidium")
    expect(page.locator("#notices")).to_contain_text("worse, firing: oadev at")
    assert [change["channel"] for change in demo.api("alerts")["changes"]] == ["simulated-rubidium"]
    page.get_by_role("button", name="simulated-cycling-room").click()
    expect(page.locator("#character")).to_contain_text("Periodic disturbance: every 1200 s")
    assert demo.metric("missing_samples_total") == demo.metric("rejected_samples_total") == 0
