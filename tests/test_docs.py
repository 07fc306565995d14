"""The manual stays in step with the code."""

import re

import pytest

from stabvard import stats
from stabvard.config.alerts import ALERT_KINDS
from stabvard.config.channels import ChannelKeys
from stabvard.config.groups import GroupKeys
from stabvard.config.load import TopKeys, load_config
from stabvard.config.sources import SOURCE_KINDS
from stabvard.formats.registry import FORMATS
from stabvard.serve.catalogue import FAMILIES
from stabvard.stats.estimators.definitions import ESTIMATORS
from tests.support.channels import configured
from tests.support.processes import ROOT

EXAMPLES = sorted(ROOT.glob("config/*.yaml"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def first_column(text, heading):
    """The names in the first column of every table whose first heading is this."""
    tables = re.findall(rf"^\| {heading} \|.*\n((?:\|.*\n)+)", text, re.M)
    cells = (row.split("|")[1] for table in tables for row in table.splitlines())
    return {name for cell in cells for name in re.findall(r"`(\w+)", cell)}


def keys_of(*sections):
    return {key for section in sections for key in section.model_fields}


def test_the_configuration_reference_has_every_key_and_no_other():
    expected = keys_of(TopKeys, ChannelKeys, GroupKeys, *SOURCE_KINDS.values())
    assert first_column(page("configuration"), "Key") == expected
    assert first_column(page("alerts"), "Key") == keys_of(*ALERT_KINDS.values())


def test_the_metrics_reference_has_every_metric_and_reason_and_no_other():
    assert first_column(page("metrics"), "Metric") == {f"stabvard_{name}" for name in FAMILIES}
    source = "".join(path.read_text() for path in ROOT.glob("stabvard/**/*.py"))
    reasons = set(re.findall(r'Rejected\(\s*"(\w+)"', source)) | {"slot_taken", "late"}
    assert first_column(page("metrics"), "Reason") == reasons


def test_every_format_estimator_and_function_is_described(cli):
    assert cli("analyze", "--help") == 0
    assert all(f"`{name}`" in page("instruments") and name in cli.out for name in FORMATS)
    assert first_column(page("statistics"), "Name") == set(ESTIMATORS)
    assert first_column(page("python"), "Function") == set(stats.__all__) - {"Spectrum"}


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
def test_each_example_configuration_loads(example):
    assert load_config(example).channels


def test_the_examples_in_the_manual_run():
    text = "".join(path.read_text() for path in PAGES)
    blocks = re.findall(r"```(python|yaml)\n(.*?)```", text, re.S)
    assert {language for language, _ in blocks} == {"python", "yaml"}
    for language, code in blocks:
        exec(code, {}) if language == "python" else configured(code)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]+)(?:#([^)]+))?\)", path.read_text()):
        assert (path.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (path.parent / target).read_text(), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
