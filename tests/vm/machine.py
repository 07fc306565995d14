"""A Debian machine under QEMU, with no network, a shell on a serial port, and a USB socket."""

import contextlib
import itertools
import re
import shutil
import socket
import subprocess
import sys
import threading
import tomllib

from tests.support.processes import ROOT, eventually

RELEASE = "9bc382c"
PACKAGES = "systemd-sysv,udev,kmod,dbus,python3-venv,linux-image-amd64,curl,ca-certificates"
SHELL_UNIT = """
[Service]
ExecStart=/bin/sh -c 'stty raw -echo; echo SHELL; exec env PS1= PS2= SYSTEMD_COLORS=0 /bin/sh'
StandardInput=tty
TTYPath=/dev/ttyS1
[Install]
WantedBy=multi-user.target
"""


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, **options)


def base_system(folder):
    """Debian with our dependencies, which are slow to install under emulation.

    It is kept until they change.
    """
    root, done = folder / "root", folder / "done"
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = {k: v for k, v in project["optional-dependencies"].items() if k != "dev"}
    needs = repr((PACKAGES, project["dependencies"], extras))
    if done.exists() and done.read_text() == needs:
        return root
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    run("mmdebstrap", "--variant=minbase", f"--include={PACKAGES}", "bookworm", root)
    for_debian = "--python-version", "3.11", "--only-binary", ":all:", "--dest", root / "wheels"
    run(
        sys.executable,
        "-m",
        "pip",
        "download",
        "-q",
        *for_debian,
        f"{ROOT}[{','.join(extras)}]",
        "hatchling",
    )
    (root / "etc/pip.conf").write_text("[global]\nno-index = true\nfind-links = /wheels\n")
    (root / "etc/systemd/system/shell.service").write_text(SHELL_UNIT)
    install = "python3 -m venv /opt/stabvard && /opt/stabvard/bin/pip install -q /wheels/*.whl"
    script = f"{install} && systemctl enable shell"
    run(shutil.which("chroot"), root, "sh", "-c", script, env={"PATH": "/usr/sbin:/usr/bin"})
    done.write_text(needs)
    return root


def disk_image(root, path):
    """The base system with the last release in /src/old, and the working tree in /src/new."""
    shutil.rmtree(root / "src", ignore_errors=True)
    for name in ("old", "new"):
        (root / "src" / name).mkdir(parents=True)
    run(f"git archive {RELEASE} | tar -x -C '{root}/src/old'", shell=True, cwd=ROOT)
    files = "git ls-files -z --cached --others --exclude-standard"
    run(f"{files} | tar -c --null -T - | tar -x -C '{root}/src/new'", shell=True, cwd=ROOT)
    run("mke2fs", "-q", "-F", "-t", "ext4", "-d", root, path, "4G")
    return path


def connected(path):
    connection = socket.socket(socket.AF_UNIX)
    eventually(lambda: connection.connect(str(path)) is None)
    return connection


class Machine:
    def __init__(self, root, disk, folder):
        self._root, self._disk, self._folder = root, disk, folder
        self._adapters = itertools.count()

    def boot(self):
        folder, boot = self._folder, self._root / "boot"
        for name in ("shell", "monitor"):
            (folder / name).unlink(missing_ok=True)
        self._qemu = subprocess.Popen(
            [
                *("qemu-system-x86_64", "-accel", "tcg", "-cpu", "Nehalem", "-m", "1536"),
                *("-nic", "none", "-display", "none", "-device", "qemu-xhci"),
                *("-kernel", next(boot.glob("vmlinuz-*")), "-initrd", next(boot.glob("initrd*"))),
                *("-append", "root=/dev/vda rw console=ttyS0"),
                *("-drive", f"file={self._disk},format=raw,if=virtio"),
                *("-serial", f"file:{folder}/console.log"),
                *("-serial", f"unix:{folder}/shell,server,nowait"),
                *("-monitor", f"unix:{folder}/monitor,server,nowait"),
            ]
        )
        self._shell, self._monitor = connected(folder / "shell"), connected(folder / "monitor")
        self._shell.settimeout(900)
        _keep_reading(self._monitor)
        self._read_until(rb"SHELL")
        return self

    def cut_the_power(self):
        self._qemu.kill()
        self._qemu.wait()

    def _read_until(self, pattern):
        text = b""
        while not (found := re.search(pattern, text, re.S)):
            text += self._shell.recv(65536) or sys.exit("QEMU has ended")
        return found

    def attempt(self, command):
        """A shell command's exit code and output."""
        script = f"(\n{command}\n) </dev/null >/run/output 2>&1; code=$?; cat /run/output"
        self._shell.sendall(f'{script}; echo "<exit $code>"\n'.encode())
        found = self._read_until(rb"^(.*)<exit (\d+)>\n")
        return int(found[2]), found[1].decode().strip()

    def shell(self, command):
        code, output = self.attempt(command)
        assert code == 0, f"{command}\n{output}"
        return output

    def write(self, path, text):
        self.shell(f"mkdir -p $(dirname {path}); cat >{path} <<'END'\n{text}\nEND")

    @contextlib.contextmanager
    def usb_adapter(self):
        """Plug in an FTDI serial adapter. What is sent to the connection arrives on it."""
        name = f"adapter{next(self._adapters)}"
        self._tell_qemu(
            f"chardev-add socket,id={name},path={self._folder / name},server=on,wait=off"
        )
        with connected(self._folder / name) as connection:
            _keep_reading(connection)
            self._tell_qemu(f"device_add usb-serial,chardev={name},always-plugged=on,id=usb-{name}")
            yield connection
            with contextlib.suppress(OSError):  # the power may have been cut
                self._tell_qemu(f"device_del usb-{name}")

    def _tell_qemu(self, command):
        self._monitor.sendall(f"{command}\n".encode())


def _keep_reading(connection):
    """Or QEMU may block."""

    def read():
        with contextlib.suppress(OSError):
            while connection.recv(65536):
                pass

    threading.Thread(target=read, daemon=True).start()
