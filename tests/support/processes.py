"""Real servers and the real daemon as child processes, on loopback only."""

import base64
import contextlib
import itertools
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.parse
import urllib.request
from pathlib import Path

import paho.mqtt.client as paho
import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parents[2]
NOT_INSTALLABLE = "this is not part of the project"
UNPACKED = ROOT / ".tools" / "root"
_LIBRARIES = [
    *UNPACKED.glob("*lib/*-linux-*"),
    *UNPACKED.glob("usr/lib/*-linux-*"),
    *UNPACKED.glob("usr/lib/*-linux-*/*"),
    UNPACKED / "usr/lib/systemd",
]
TOOL_ENV = os.environ | {"LD_LIBRARY_PATH": ":".join(str(p) for p in _LIBRARIES if p.is_dir())}
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))
# Below the ephemeral range, so that no other connection takes a port while its server restarts.
_PORTS = itertools.count(10_000 + os.getpid() % 100 * 200)


def tool(name):
    folders = [UNPACKED / f for f in ("usr/lib/chromium", "usr/bin", "usr/sbin")]
    path = shutil.which(name, path=":".join([*map(str, folders), os.environ["PATH"], "/usr/sbin"]))
    return path or pytest.skip(f"{name} is not installed, and scripts/fetch-tools.sh cannot get it")


def free_port():
    for port in _PORTS:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise AssertionError("no port is free")


def eventually(check, timeout=60):
    """The first true result. Until then, a server that does not answer yet is no error."""
    deadline, last = time.monotonic() + timeout, None
    while time.monotonic() < deadline:
        try:
            if last := check():
                return last
        except OSError as error:
            last = error
        time.sleep(0.05)
    pytest.fail(f"timed out; the last result was {last!r}")


def fetch(url, login=None):
    headers = {"Authorization": b"Basic " + base64.b64encode(login.encode())} if login else {}
    with _DIRECT.open(urllib.request.Request(url, headers=headers), timeout=30) as response:
        return response.read().decode()


class Process:
    def __init__(self, command, **options):
        self._command, self._options = list(map(str, command)), options
        self.log, self.starts = "", 0
        self.start()

    def start(self):
        self.starts += 1
        self.process = subprocess.Popen(
            self._command,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            **self._options,
        )
        self._reader = threading.Thread(target=self._read, args=[self.process.stdout], daemon=True)
        self._reader.start()
        return self

    def _read(self, output):
        with output:
            for line in output:
                self.log += line

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.wait()

    def wait(self):
        code = self.process.wait(60)
        self._reader.join()
        return code

    def logged(self, words, times=1):
        eventually(lambda: self.log.count(words) >= times)
        return self


class Daemon(Process):
    login = None

    def start(self):
        self._log_start = len(self.log)
        return super().start()

    @property
    def url(self):
        def served():
            found = re.search(r"serving (https?://\S+)/", self.log[self._log_start :])
            assert found or self.process.poll() is None, self.log
            return found

        return eventually(served)[1]

    def reload(self):
        def answers():
            return len(re.findall("is reloaded|the reload is", self.log))

        before = answers()
        self.process.send_signal(signal.SIGHUP)
        eventually(lambda: answers() > before)
        return self

    def api(self, path):
        return json.loads(fetch(f"{self.url}/api/v1/{path}", self.login))

    def metrics(self):
        families = text_string_to_metric_families(fetch(f"{self.url}/metrics"))
        return [sample for family in families for sample in family.samples]

    def metric(self, name, **labels):
        found = [
            s
            for s in self.metrics()
            if s.name == f"stabvard_{name}" and labels.items() <= s.labels.items()
        ]
        return sum(sample.value for sample in found) if found else None

    def until(self, name, value, **labels):
        eventually(lambda: self.metric(name, **labels) == value)
        return self

    def report(self, channel, samples, timeout=60):
        """Once it holds this many samples."""
        path = f"channels/{urllib.parse.quote(channel, safe='')}"
        return eventually(
            lambda: (report := self.api(path))["samples"] == samples and report, timeout
        )

    def cpu_seconds(self):
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def memory(self, field="VmHWM"):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(re.search(rf"{field}:\s*(\d+)", status)[1])


class Broker(Process):
    def __init__(self, folder, settings=""):
        self.port = free_port()
        self.source = {"kind": "mqtt", "host": "127.0.0.1", "port": self.port}
        config = folder / f"mosquitto-{self.port}.conf"
        # As root it would switch to a user that cannot read the test's folder.
        config.write_text(
            f"user root\nmax_queued_messages 1000000\nlistener {self.port} 127.0.0.1\n"
            + (settings or "allow_anonymous true\n")
        )
        super().__init__([tool("mosquitto"), "-c", config], env=TOOL_ENV)

    def start(self):
        super().start()
        eventually(lambda: socket.create_connection(("127.0.0.1", self.port)).close() is None)
        return self

    @contextlib.contextmanager
    def client(self, prepare=lambda client: None):
        client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        prepare(client)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            yield client
        finally:
            client.disconnect()
            client.loop_stop()

    def publish(self, topic, payloads, prepare=lambda client: None, **options):
        with self.client(prepare) as client:
            sent = [client.publish(topic, payload, qos=1, **options) for payload in payloads]
            sent[-1].wait_for_publish(60)

    def publish_many(self, topic, lines):
        """Mosquitto's own client takes a tenth of the time."""
        command = [tool("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(self.port), "-q", "1"]
        text = "".join(f"{line}\n" for line in lines)
        subprocess.run(
            [*command, "-t", topic, "-l"], input=text, text=True, env=TOOL_ENV, check=True
        )


class Prometheus(Process):
    def __init__(self, folder, targets, alertmanager=None, scrape=None):
        """The shipped configuration, pointed at loopback and made quick."""
        config = yaml.safe_load((ROOT / "deploy/prometheus/prometheus.yml").read_text())
        config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
        config["rule_files"] = [str(ROOT / "deploy/prometheus" / f) for f in config["rule_files"]]
        addresses = [target.partition("://")[2] for target in targets]
        config["scrape_configs"][0]["static_configs"] = [{"targets": addresses}]
        config["scrape_configs"][0] |= scrape or {}
        config["alerting"]["alertmanagers"][0]["static_configs"] = [
            {"targets": [alertmanager] if alertmanager else []}
        ]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        self._address = f"127.0.0.1:{free_port()}"
        super().__init__(
            [
                tool("prometheus"),
                f"--config.file={folder}/prometheus.yml",
                f"--storage.tsdb.path={folder}/tsdb",
                f"--web.listen-address={self._address}",
            ]
        )

    def query(self, promql):
        """The first result that is not empty."""
        url = f"http://{self._address}/api/v1/query?{urllib.parse.urlencode({'query': promql})}"
        rows = eventually(lambda: json.loads(fetch(url))["data"]["result"])
        return [row["metric"] | {"Value": float(row["value"][1])} for row in rows]


class Lab(contextlib.ExitStack):
    """Starts processes in one folder, and ends those that it started."""

    def __init__(self, folder, quiet=False):
        super().__init__()
        self.folder, self._quiet = folder, quiet

    def own(self, process):
        self.callback(lambda: self._quiet or print(process.log[-6000:]))
        self.callback(process.stop, signal.SIGKILL)
        return process

    def broker(self, settings=""):
        return self.own(Broker(self.folder, settings))

    def prometheus(self, *daemons, alertmanager=None):
        return self.own(Prometheus(self.folder, [daemon.url for daemon in daemons], alertmanager))

    def configure(self, name="stabvard", **config):
        base = {"listen": "127.0.0.1:0", "state_dir": name, "refresh": "100ms"}
        path = self.folder / f"{name}.yaml"
        path.write_text(yaml.safe_dump(base | config, sort_keys=False))
        return path

    def command(self, *arguments, **options):
        return self.own(Daemon([sys.executable, "-m", "stabvard", *arguments], **options))

    def daemon(self, name="stabvard", env=None, **config):
        daemon = self.command(
            "run", "--config", self.configure(name, **config), env=os.environ | (env or {})
        )
        daemon.config = self.folder / f"{name}.yaml"
        return daemon


@contextlib.contextmanager
def temporary_lab():
    with tempfile.TemporaryDirectory() as folder, Lab(Path(folder), quiet=True) as lab:
        yield lab
