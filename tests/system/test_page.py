"""The live page in headless Chromium."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.support.channels import close
from tests.support.daemons import (
    PHASE,
    T0,
    append,
    following,
    imported,
    one_channel,
    ptp4l_log,
    tagged,
)
from tests.support.processes import eventually

PLOTTED = "document.getElementById('sigma').data?.filter(t => t.meta).map(t => [t.meta, t.x, t.y])"
expect.set_options(timeout=60_000)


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
    page.locator("#fleet").get_by_role("button", name="first").click()  # it opens on the overview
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


def drawn(page, plot, name, axis="y"):
    find = (
        "([id, name, axis]) => document.getElementById(id).data?.find(t => t.name == name)?.[axis]"
    )
    return eventually(lambda: page.evaluate(find, [plot, name, axis]))


def first_trace(page, plot, field):
    return page.evaluate(f"document.getElementById('{plot}').data?.[0].{field}")


@pytest.mark.slow
def test_the_demo_names_its_reference_and_shows_a_clock_that_follows_the_room(lab, page):
    demo = lab.command("demo", "--listen", "127.0.0.1:0")
    page.goto(f"{demo.url}/#channel=lab.reference")
    eventually(lambda: demo.metric("alert_firing", channel="lab.reference"), 120)
    expect(page.locator("#notices")).to_contain_text("worse, firing: oadev at")
    expect(page.locator("#character")).to_contain_text("the reference of group lab")
    [comparison] = demo.api("channels/lab.reference")["comparisons"]
    assert drawn(page, "sigma", "worse: baseline") == [p["value"] for p in comparison["baseline"]]
    assert drawn(page, "sigma", "worse: now")[0] > 2 * comparison["baseline"][0]["value"]
    named = {change["channel"] for change in demo.api("alerts")["changes"]}
    assert {name for name in named if name.startswith("lab.")} == {"lab.reference"}

    page.get_by_role("button", name="simulated-cycling-room").click()
    expect(page.locator("#character")).to_contain_text("Periodic disturbance: every 1200 s")
    expect(page.locator("#character")).to_contain_text(
        re.compile(r"each unit, (1.[7-9]|2(.[1-3])?) min")
    )
    expect(page.locator("#character")).to_contain_text("Holdover: the phase in 1 h will be")
    points = demo.api("channels/simulated-cycling-room")["points"]
    expected = [p["compensated"] for p in points if p["estimator"] == "oadev"][:12]
    assert drawn(page, "sigma", "oadev compensated")[:12] == pytest.approx(
        expected, rel=0.02, abs=0
    )

    page.get_by_role("button", name="simulated-new-crystal").click()
    expect(page.locator("#character")).to_contain_text("Warm-up: the first")
    expect(page.locator("#ageing-note")).to_contain_text("logarithmic")
    fitted = drawn(page, "ageing", "fitted")
    assert fitted[-1] == close(-3e-9 + 8e-10 * np.log(25), 0.05)
    page.get_by_role("button", name="as read").click()
    forecast = demo.api("channels/simulated-new-crystal")["holdover"][-1]["phase"]
    eventually(lambda: drawn(page, "phase", "forecast")[-1] == close(forecast, 0.01))
    assert demo.metric("missing_samples_total") == demo.metric("rejected_samples_total") == 0


def test_the_past_is_a_map_from_which_a_stretch_is_dragged(cli, lab, page):
    config, slots = one_channel(lab.broker(), estimators="oadev"), np.arange(3000)
    phase = PHASE + 1e-7 * slots + 1e-13 * slots**2
    imported(
        cli, lab.configure(**config), [f"{T0 + k} {x!r}" for k, x in enumerate(phase.tolist())]
    )
    daemon = lab.daemon(**config)
    page.goto(daemon.url)
    segments = daemon.api("history/c")["segments"]
    values = eventually(lambda: first_trace(page, "history", "customdata"))
    assert values[0] == [segment["points"][0]["value"] for segment in segments]
    for name, degree in (("less offset", 1), ("less drift", 2)):
        page.get_by_role("button", name=name).click()
        span = np.ptp(phase - np.polynomial.Polynomial.fit(slots, phase, degree)(slots))
        eventually(lambda span=span: np.ptp(first_trace(page, "phase", "y")) == close(span, 1e-3))

    page.locator("#history").scroll_into_view_if_needed()
    box = page.locator("#history").bounding_box()
    page.mouse.move(box["x"] + 0.3 * box["width"], box["y"] + 100)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 100, steps=5)
    page.mouse.up()
    found = eventually(lambda: re.search(r"from=(\d+)&to=(\d+)", page.evaluate("location.hash")))
    assert T0 + 500 < int(found[1]) < int(found[2]) - 500 < T0 + 1700
    expected = [point["value"] for point in daemon.api(f"channels/c?{found[0]}")["points"]]
    assert drawn(page, "sigma", "oadev then") == expected
    page.reload()
    assert drawn(page, "sigma", "oadev then") == expected


def test_the_overview_holds_500_channels(lab, page):
    broker = lab.broker()
    defaults = {"source": "lab", "input": "phase", "windows": [60], "stale_after": "1h"}
    channels = {f"clock-{k}": {"topic": f"t/{k}"} for k in range(500)}
    daemon = lab.daemon(
        sources={"lab": broker.source}, defaults=defaults, channels=channels, refresh="2s"
    )
    daemon.until("source_up", 1)
    broker.publish("t/321", ["\n".join(tagged(range(60)))])
    value = daemon.report("clock-321", 60)["points"][0]["value"]
    page.goto(daemon.url)
    expect(page.locator("#fleet tr")).to_have_count(500)
    page.get_by_label("Filter channels").fill("k-321")
    expect(page.locator("#fleet tr")).to_have_count(1)
    assert float(page.locator("#fleet td").nth(3).inner_text().split()[0]) == close(value, 0.01)
    page.locator("#fleet button").click()
    expect(page.locator("#name")).to_have_text("clock-321")


def test_only_a_good_clock_is_green(lab, page):
    noise = np.random.default_rng(0).integers(-20, 21, 1500)
    logs = {
        "good": ptp4l_log(noise),
        "far": ptp4l_log(500 + noise),
        "frozen": ptp4l_log([*noise[:1400], *[7] * 100]),
        "constant": ptp4l_log([7] * 1500),
        "unlocked": ptp4l_log([*noise[:-1], 37e9], {1499: 0}),
    }
    for name, text in logs.items():
        (lab.folder / name).write_text(text)
    channels = {name: {"source": name} for name in logs}
    channels["far"]["alerts"] = {"a": {"kind": "standard", "standard": "g8273_2_class_a"}}
    daemon = lab.daemon(
        sources={name: {"kind": "file", "path": str(lab.folder / name)} for name in logs},
        defaults={"format": "linuxptp", "windows": ["4h"], "stale_after": "1h"},
        channels=channels,
    )
    daemon.until("alert_blind", 1, channel="constant", alert="stuck")
    daemon.until("locked", 0, channel="unlocked")
    page.goto(daemon.url)
    page.get_by_role("button", name="Overview").click()
    states = {
        "good": ("good", "up"),
        "far": ("bad", "firing: a"),
        "frozen": ("bad", "firing: stuck"),
        "constant": ("warn", "up, but blind: stuck"),
        "unlocked": ("warn", "not locked"),
    }
    for name, (tone, text) in states.items():
        row = page.locator("#fleet tr", has=page.get_by_role("button", name=name, exact=True))
        expect(row.locator(f"td.{tone}")).to_have_text(text)
    expect(row).to_contain_text("37 s")
    page.locator("#fleet").get_by_role("button", name="far").click()
    expect(page.locator("#facts")).to_contain_text(f"Time error, locked{500 + noise[-1]} ns")
    expect(page.locator("#facts")).to_contain_text("from 480 ns to 520 ns")
    check = page.locator("#standards tr", has_text="max_te").locator("td")
    expect(check).to_have_text(["max_te", "520 ns", "100 ns", "-420 ns", "\N{EN DASH}", "fail"])
    labels = {"channel": "far", "alert": "a", "check": "max_te"}
    assert daemon.metric("standard_margin_seconds", **labels) == close(-420e-9)


def test_a_groups_clock_has_a_past_too(cli, lab, page):
    config = one_channel(lab.broker(), estimators="oadev")
    config["channels"]["d"] = config["channels"]["c"] | {"topic": "u"}
    config["groups"] = {"lab": {"channels": ["c", "d"]}}
    c, d, reference = 1e-11 * np.random.default_rng(0).standard_normal((3, 3000)).cumsum(axis=1)
    for name, phase in (("c", c - reference), ("d", d - reference)):
        log = cli.file([f"{T0 + k} {x!r}" for k, x in enumerate(phase.tolist())])
        assert cli("import", log, "--config", lab.configure(**config), "--channel", name) == 0
    page.goto(f"{lab.daemon(**config).url}/#channel=lab.reference")
    values = eventually(lambda: first_trace(page, "history", "customdata"))
    assert np.median([value for value in values[0] if value]) == close(1e-11, 0.15)


def test_notes_and_exclusions_are_marked_and_stay_text(cli, lab, page, tmp_path):
    odd = "<img src=x onerror=alert(1)> <b>%{x}"
    daemon = lab.daemon(**following(tmp_path / "log", estimators="tdev"))
    append(tmp_path / "log", tagged(range(2000)))
    daemon.report("c", 2000)
    channel = "--config", daemon.config, "--channel", "c"
    assert cli("note", *channel, "--at", T0 + 500, odd) == 0
    assert cli("exclude", *channel, "--from", T0 + 1900, "--to", T0 + 3000, "--reason", odd) == 0
    page.goto(daemon.url)
    expect(page.locator("#changes")).to_contain_text(f"note: {odd}")
    expect(page.locator("#notices")).to_contain_text(f"with its alerts silenced: {odd}")
    expect(page.locator("#channels")).to_contain_text("excluded")
    expect(page.locator("#values td").nth(2)).to_have_text(re.compile(r"^[\d.]+ ps$"))
    marks = "document.getElementById('phase').data?.at(-1).text"
    assert eventually(lambda: page.evaluate(marks))[0].startswith("note: &#60;img")
    assert page.locator("main img, main b").count() == 0
