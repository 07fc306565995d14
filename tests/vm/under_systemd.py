"""The service under a real systemd and udev. `make test-systemd` runs it; the tests go in order."""

import json

import bcrypt
import pytest
import yaml

from tests.support.channels import close, curve
from tests.support.daemons import T0, tagged
from tests.support.processes import ROOT, eventually
from tests.vm.machine import Machine, base_system, disk_image

CONFIG = "/etc/stabvard/stabvard.yaml"
SETTINGS = {
    "state_dir": "/var/lib/stabvard",
    "refresh": "1s",
    "sources": {"counter": {"kind": "serial", "device": "/dev/ttyUSB0"}},
    "channels": {"c": {"source": "counter", "input": "phase", "stale_after": "1d"}},
}
WEBHOOK = """
import http.server
class Hook(http.server.BaseHTTPRequestHandler):
    def do_POST(self):
        print(self.rfile.read(int(self.headers["Content-Length"])).decode(), flush=True)
        self.send_response(200)
        self.end_headers()
http.server.HTTPServer(("127.0.0.1", 8080), Hook).serve_forever()
"""
ARDUINO = """
set -e; modprobe dummy_hcd; modprobe libcomposite; cd /sys/kernel/config/usb_gadget
mkdir ticc; cd ticc; echo 0x2341 >idVendor; echo 0x0042 >idProduct
mkdir configs/c.1 functions/acm.0; ln -s functions/acm.0 configs/c.1; ls /sys/class/udc >UDC
"""
PATIENCE = 600  # seconds; an emulated start takes about a minute


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    folder, root = tmp_path_factory.mktemp("vm"), base_system(ROOT / ".tools/vm")
    machine = Machine(root, disk_image(root, folder / "disk"), folder)
    try:
        yield machine.boot()
        print(machine.attempt("journalctl -u stabvard --no-pager | tail -60")[1])
    finally:
        machine.cut_the_power()
        (folder / "disk").unlink()


def api(machine, path):
    code, text = machine.attempt(f"curl -fsS -u prom:secret http://127.0.0.1:11139/api/v1/{path}")
    return None if code else json.loads(text)


def report(machine, samples):
    def has_them():
        found = api(machine, "channels/c")
        return found and found["samples"] == samples and found

    return eventually(has_them, PATIENCE)


def send(machine, adapter, slots):
    eventually(lambda: (found := api(machine, "channels")) and found["sources"][0]["up"], PATIENCE)
    # A port is opened in the middle of a line, which is dropped.
    adapter.sendall("".join(f"{line}\r\n" for line in ["", *tagged(slots)]).encode())


def unit(machine, name):
    return machine.shell(f"systemctl show stabvard --value -p {name}")


def expected(cli, slots):
    return close(curve(cli.analyze(tagged(slots), "--input", "phase")))


def test_the_last_release_with_an_adapter_that_comes_late(machine):
    machine.shell("/src/old/deploy/install.sh")
    machine.write(CONFIG, yaml.safe_dump(SETTINGS))
    machine.shell("systemctl enable --now stabvard")
    with machine.usb_adapter() as adapter:
        send(machine, adapter, range(300))
        report(machine, 300)


def test_an_upgrade_keeps_the_samples(machine, cli):
    machine.shell("/src/new/deploy/install.sh")
    assert curve(report(machine, 300)) == expected(cli, range(300))
    assert "migrated from store format 2 to 3" in machine.shell("journalctl -u stabvard")
    machine.shell("/opt/stabvard/bin/python -c 'import apprise, matplotlib'")


def test_a_late_and_a_replugged_adapter(machine):
    for slots in range(300, 400), range(400, 500):
        eventually(lambda: not api(machine, "channels")["sources"][0]["up"], PATIENCE)
        with machine.usb_adapter() as adapter:
            send(machine, adapter, slots)
            report(machine, slots.stop)


def test_the_udev_rule_names_a_ticc_that_the_service_may_open(machine):
    machine.shell(ARDUINO)
    eventually(lambda: machine.attempt("readlink /dev/ticc") == (0, "ttyACM0"), PATIENCE)
    assert "ID_MM_DEVICE_IGNORE=1" in machine.shell("udevadm info /dev/ticc")


def test_a_reload(machine):
    pid = unit(machine, "MainPID")
    SETTINGS["sources"]["ticc"] = {"kind": "serial", "device": "/dev/ticc"}
    SETTINGS["channels"]["ticc"] = {"source": "ticc", "input": "phase", "stale_after": "1d"}
    machine.write(CONFIG, yaml.safe_dump(SETTINGS))
    machine.shell("systemctl reload stabvard")
    eventually(
        lambda: [each["up"] for each in api(machine, "channels")["sources"]][1:] == [True], PATIENCE
    )
    assert (unit(machine, "MainPID"), unit(machine, "ActiveState")) == (pid, "active")


def test_credentials_give_the_password_and_the_receiver(machine):
    users = {"prom": bcrypt.hashpw(b"secret", bcrypt.gensalt(4)).decode()}
    machine.write("/etc/stabvard/secrets/web.yml", yaml.safe_dump({"basic_auth_users": users}))
    machine.write("/etc/stabvard/secrets/urls", "json://127.0.0.1:8080/hook")
    lines = (f"LoadCredential={name}:/etc/stabvard/secrets/{name}" for name in ("web.yml", "urls"))
    machine.write(
        "/etc/systemd/system/stabvard.service.d/override.conf", "\n".join(["[Service]", *lines])
    )
    machine.write("/run/hook.py", WEBHOOK)
    machine.shell("systemd-run --unit hook python3 /run/hook.py")
    SETTINGS.update(web_config="web.yml", notify={"url_file": "urls"})
    SETTINGS["channels"]["ticc"]["stale_after"] = "2s"
    machine.write(CONFIG, yaml.safe_dump(SETTINGS))
    machine.shell("systemctl daemon-reload && systemctl restart stabvard")
    assert "401" in machine.attempt("curl -fsS http://127.0.0.1:11139/metrics")[1]
    eventually(lambda: "ticc: stale is firing" in machine.shell("journalctl -u hook"), PATIENCE)
    assert machine.shell(f"stabvard notify-test --config {CONFIG}") == "receiver 1 (json): sent"


def test_the_socket_serves_root_and_nobody_else(machine):
    code, output = machine.attempt(f"stabvard status --config {CONFIG}")
    assert code == 3 and "ticc: stale firing" in output
    machine.write("/root/old.log", "\n".join(f"{T0 - 9 + k} 0" for k in range(5)))
    assert "5 samples added" in machine.shell(
        f"stabvard import /root/old.log --config {CONFIG} --channel c"
    )
    stretch = f"--from {T0 - 9} --to {T0 - 1} --reason old"
    machine.shell(f"stabvard exclude --config {CONFIG} --channel c {stretch}")
    report(machine, 500)
    in_its_group = "setpriv --reuid nobody --regid stabvard --clear-groups"
    code, output = machine.attempt(f"{in_its_group} stabvard note --config {CONFIG} x")
    assert code == 1 and "permission denied" in output


def test_root_with_the_service_stopped_and_a_restored_backup(machine):
    machine.shell(f"stabvard backup --config {CONFIG} /root/copy.db && systemctl stop stabvard")
    machine.shell("mv /var/lib/stabvard /var/lib/stabvard.old")
    machine.shell("install -d -o stabvard -g stabvard -m 750 /var/lib/stabvard")
    machine.shell(
        "install -o stabvard -g stabvard -m 640 /root/copy.db /var/lib/stabvard/stabvard.db"
    )
    machine.shell(f"umask 077; stabvard note --config {CONFIG} restored")
    assert machine.shell("find /var/lib/stabvard ! -user stabvard") == ""
    machine.shell("systemctl start stabvard")
    report(machine, 500)


def test_the_watchdog_restarts_a_daemon_that_hangs(machine):
    pid = unit(machine, "MainPID")
    machine.shell(f"kill -STOP {pid}")
    eventually(lambda: unit(machine, "MainPID") not in (pid, "0"), PATIENCE)
    report(machine, 500)
    assert "Watchdog timeout" in machine.shell("journalctl -u stabvard")


def test_a_power_cut(machine, cli):
    machine.shell("sync")  # of the configuration; the samples below must look after themselves
    with machine.usb_adapter() as adapter:
        send(machine, adapter, range(500, 800))
        report(machine, 800)
        machine.shell("sleep 5")
        machine.cut_the_power()
    assert curve(report(machine.boot(), 800)) == expected(cli, range(800))
    starts = [each for each in api(machine, "events")["events"] if each["type"] == "start"]
    assert "did not stop cleanly" in starts[-1]["message"]
