"""The report to hand over, read as a browser shows it."""

import csv
import hashlib
import io
import re

import numpy as np
import pytest

from tests.support.channels import close
from tests.support.daemons import following, imported

MIDNIGHT, DAY, TAU0 = 1_772_582_400, 86_400, 60  # 2026-03-04
TIMES = MIDNIGHT + DAY / 2 + TAU0 * np.arange(3 * 1440)
FREQUENCY = 1e-13 * (1 + (TIMES - MIDNIGHT) // DAY)
PHASE = TAU0 * (FREQUENCY.cumsum() - FREQUENCY) + 1e-10 * np.random.default_rng(0).standard_normal(
    len(TIMES)
)
LINES = [f"{time:.0f} {x!r}" for time, x in zip(TIMES, PHASE.tolist(), strict=True)]
MARKUP = "<img src=x onerror=alert(1)> {{ 7 * 7 }} </table>"


def section(page, heading):
    table = page.locator(
        f"xpath=//*[self::h2 or self::h3][starts-with(., '{heading}')]/following::table[1]"
    )
    return [row.split("\t") for row in table.inner_text().strip().splitlines()]


def test_a_channels_report(cli, lab, page, tmp_path):
    alerts = {
        "spec": {"kind": "mask", "limits": {"60s": 4e-12, "960s": 2.5e-13}},
        "prtc": {"kind": "standard", "standard": "g8272_prtc_a"},
    }
    config = lab.configure(**following(tmp_path / "log", tau0=TAU0, windows=["4d"], alerts=alerts))
    imported(cli, config, LINES[:100] + LINES[130:])
    start, channel = TIMES[1000], ("--config", config, "--channel", "c")
    assert (
        cli("exclude", *channel, "--from", start, "--to", start + 59 * TAU0, "--reason", MARKUP)
        == 0
    )
    assert cli("note", *channel, "--at", start, MARKUP) == 0
    assert cli("report", *channel, "--output", tmp_path / "report.html") == 0, cli.err
    assert not re.search(r"https?:|url\((?!#)", (tmp_path / "report.html").read_text())
    page.set_content((tmp_path / "report.html").read_text())
    assert (page.locator("svg").count(), page.locator("img, script").count()) == (3, 0)

    is_stored = np.ones(len(TIMES), dtype=bool)
    is_stored[100:130] = False
    is_used = is_stored & ((start > TIMES) | (start + 60 * TAU0 <= TIMES))
    days = section(page, "Each UTC day")[1:]
    assert [row[0] for row in days] == [f"2026-03-0{day}" for day in (4, 5, 6, 7)]
    for number, (_, offset, *_, samples) in enumerate(days):
        of_the_day = is_used & (number == (TIMES - MIDNIGHT) // DAY)
        value, uncertainty = map(float, offset.split(" ± "))
        assert value == close(
            np.polyfit(TIMES[of_the_day] - TIMES[0], PHASE[of_the_day], 1)[0], 1e-3
        )
        assert abs(value - 1e-13 * (number + 1)) < 4 * uncertainty < 1e-14
        assert samples == f"{of_the_day.sum():,}"
    summary = dict(section(page, "Summary"))
    assert summary["Availability"].startswith(
        "97.91 % of the time has a usable sample (4,230 of 4,320); 1.38 %"
    )
    [(_, value, limit, margin, *_, verdict)] = section(page, "Masks")[1:]
    assert (float(margin[:-2]), verdict) == (
        pytest.approx(100 * (1 - float(value) / float(limit)), abs=0.1),
        "pass",
    )
    assert float(value) / float(limit) == close(3**0.5 * 1e-10 / 60 / 4e-12, 0.05)
    assert len(section(page, "g8272_prtc_a")) > 3
    *_, reason, phase = section(page, "Exclusions")[-1]
    assert reason.startswith(MARKUP) and phase == "joined"
    assert ["2026-03-05 04:40:00", "note", MARKUP] in section(page, "Events")
    assert hashlib.sha256(PHASE[is_stored].astype("<f8").tobytes()).hexdigest() in page.content()
    assert page.pdf(format="A4").startswith(b"%PDF")


@pytest.mark.parametrize("is_dated", [True, False])
def test_a_files_report(cli, page, tmp_path, is_dated):
    options = (
        "--input",
        "phase",
        "--tau0",
        TAU0,
        "--exclude",
        "1h/2h",
        "--report",
        tmp_path / "r.html",
    )
    report = cli.analyze(LINES if is_dated else PHASE.tolist(), *options)
    page.set_content((tmp_path / "r.html").read_text())
    assert float(section(page, "Overlapping Allan")[1][1]) == close(
        report["points"][0]["value"], 1e-3
    )
    assert section(page, "Exclusions")[1][0] == ("2026-03-04 13:00:00" if is_dated else "3600 s")
    assert ("Each UTC day" in page.content()) == is_dated


def test_a_groups_report_and_a_bad_name(cli, tmp_path):
    phases = 1e-11 * np.random.default_rng(0).standard_normal((500, 4)).cumsum(axis=0)
    rows = ["a,b,c", *(",".join(map(str, row[:3] - row[3])) for row in phases)]
    cli.analyze(rows, "--input", "phase", "--group", "all", "--report", tmp_path / "r.html")
    assert "reference: Overlapping Allan" in (tmp_path / "r.html").read_text()
    assert ".html" in cli.refusal(rows, "--input", "phase", "--report", tmp_path / "r.pdf", code=2)


def test_segments_have_their_dates_and_offsets(cli):
    options = cli.file(LINES), "--input", "phase", "--from", "2026-03-05", "--segment", "1d"
    assert cli("analyze", *options, "--output", "csv") == 0
    rows = {row["from"]: row for row in csv.DictReader(io.StringIO(cli.out))}
    assert list(rows) == [f"2026-03-0{day}T00:00:00Z" for day in (5, 6, 7)]
    offsets = [float(row["frequency_offset"]) for row in rows.values()]
    assert offsets == close([2e-13, 3e-13, 4e-13], 0.01)
    assert cli("analyze", *options) == 0
    assert re.search(
        r"2026-03-06T00:00:00Z +2026-03-06T23:59:00Z +1440 +\+(3\.0|2\.9)\d+e-13", cli.out
    )
