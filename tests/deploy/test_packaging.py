"""What is shipped installs, verifies and runs."""

import os
import re
import shutil
import subprocess
import sys

import pytest
import yaml

from stabvard.config.load import load_config
from tests.support.processes import ROOT, TOOL_ENV, Daemon, eventually, fetch, tool

UNITS = ["stabvard.service", "stabvard@.service"]
MINIMAL = ROOT / "config/minimal.yaml"


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout + result.stderr


def assert_the_demo_runs(lab, program):
    demo = lab.own(Daemon([program, "demo", "--listen", "127.0.0.1:0"], cwd=lab.folder))
    eventually(lambda: len(demo.api("channels/simulated-ocxo")["points"]) > 70)
    assert "page/app.js" in fetch(f"{demo.url}/")
    assert "Plotly" in fetch(f"{demo.url}/page/plotly.js")
    assert "api/v1" in fetch(f"{demo.url}/page/app.js")
    assert demo.stop() == 0


@pytest.mark.slow
def test_the_install_script_the_wheel_and_git(lab):
    """They share one environment, which has only the declared dependencies."""
    root = lab.folder / "root"
    programs, config = root / "opt/stabvard/bin", root / "etc/stabvard/stabvard.yaml"
    install = ROOT / "deploy/install.sh", "--root", root
    environment = os.environ | {"PYTHON": sys.executable, "PIP_COMPILE": "0"}
    run(*install, env=environment)
    assert "is valid" in run(programs / "stabvard", "check", "--config", config)
    config.write_text("edited")
    run(*install, env=environment)
    assert config.read_text() == "edited"
    assert sorted(unit.name for unit in (root / "etc/systemd/system").iterdir()) == UNITS
    assert (root / "etc/sysusers.d/stabvard.conf").read_text().startswith("u stabvard ")
    run(sys.executable, "-m", "build", "--wheel", "--outdir", lab.folder, ROOT)
    for package in (f"git+file://{ROOT}", *lab.folder.glob("*.whl")):
        run(programs / "pip", "uninstall", "--yes", "stabvard")
        run(programs / "pip", "install", "--no-compile", package)
        assert "is valid" in run(programs / "stabvard", "check", "--config", MINIMAL)
        assert_the_demo_runs(lab, programs / "stabvard")
    shutil.rmtree(root)


@pytest.mark.parametrize("name", UNITS)
def test_the_units_verify_and_are_locked_down(tmp_path, name):
    unit = tmp_path / name.replace("@", "@lab")
    text = (ROOT / "systemd" / name).read_text()
    unit.write_text(text.replace("/opt/stabvard/bin", os.path.dirname(sys.executable)))
    assert run(tool("systemd-analyze"), "verify", unit, env=TOOL_ENV) == ""
    verdict = run(tool("systemd-analyze"), "security", "--offline=true", unit, env=TOOL_ENV)
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", verdict)[1]) <= 2.5


@pytest.mark.parametrize("key", ["Wants", "After"])
def test_the_units_load_the_drivers_of_the_devices_that_they_allow(key):
    """DeviceAllow= passes over a class of devices whose driver is not loaded."""
    text = (ROOT / "systemd" / UNITS[0]).read_text()
    units = " ".join(re.findall(rf"^{key}=(.*)", text, re.M)).split()
    assert {"modprobe@usbserial.service", "modprobe@cdc_acm.service"} <= set(units)


def test_the_two_units_differ_only_in_their_instance():
    plain, template = ((ROOT / "systemd" / name).read_text() for name in UNITS)
    assert re.sub(r" \(%i\)|/%i$", "", template, flags=re.M).replace("%i", "stabvard") == plain


def test_the_prometheus_configuration_and_rules():
    deploy = ROOT / "deploy"
    run(tool("promtool"), "check", "config", deploy / "prometheus/prometheus.yml")
    assert "SUCCESS" in run(tool("promtool"), "test", "rules", deploy / "prometheus/rules_test.yml")


def test_compose_mounts_files_that_exist_and_stays_on_loopback():
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service["ports"])
        for mount in service["volumes"]:
            assert not mount.startswith("./") or (ROOT / "deploy" / mount.split(":")[0]).exists()
    assert load_config(ROOT / "deploy/stabvard.yaml").sources["broker"].host in services
