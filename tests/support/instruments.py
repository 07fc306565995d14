"""Instruments that behave as their documentation says, quirks included."""

import contextlib
import itertools
import os
import pty
import select
import socket
import struct
import threading
import time
import tty

TICC_BOOT = (
    "\r\n# TAPR TICC Timestamping Counter\r\n# Measurement Mode: Timestamp\r\n"
    "# Timestamp Wrap:  0\r\n# Type any character for config menu\r\n# ............"
)
TICC_START = "\r\n# timestamp (seconds with 11 decimal places)\r\n"


@contextlib.contextmanager
def paced(send, interval):
    """Calls it with 0, 1, 2 and so on, and keeps time however late a call is."""
    stop, started = threading.Event(), time.monotonic()

    def run():
        count = 0
        while not stop.wait(started + (count + 1) * interval - time.monotonic()):
            send(count)
            count += 1

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


class Port:
    """A pseudo-terminal under a name that stays the same, as udev gives a USB adapter."""

    def __init__(self, path):
        self.path = path
        self.source = {"kind": "serial", "device": str(path)}
        self.plug()

    def plug(self):
        self.fd, self._far_end = pty.openpty()
        tty.setraw(self._far_end)
        self.path.symlink_to(os.ttyname(self._far_end))

    def close(self):
        if self.path.is_symlink():
            self.path.unlink()
            os.close(self.fd)
            os.close(self._far_end)

    def write(self, text):
        data = text if isinstance(text, bytes) else text.encode()
        while data:
            data = data[os.write(self.fd, data) :]

    def send(self, lines):
        self.write("".join(f"{line}\r\n" for line in lines))

    def received(self):
        return os.read(self.fd, 4096) if select.select([self.fd], [], [], 0)[0] else b""

    def answer(self, instrument):
        def serve(port):
            with port:
                converse(port.fileno(), instrument)

        # The thread may outlast the port, whose descriptor's number the next test's then takes.
        duplicate = os.fdopen(os.dup(self.fd), "rb")
        threading.Thread(target=serve, args=[duplicate], daemon=True).start()


def converse(fd, instrument):
    """Replies go out in two pieces, as they may on a real link."""
    pending = b""
    with contextlib.suppress(OSError):
        while data := os.read(fd, 4096):
            *lines, pending = (pending + data).split(b"\n")
            for line in lines:
                if reply := instrument.hear(line.decode().strip()):
                    os.write(fd, reply[:3].encode())
                    os.write(fd, reply[3:].encode())


class Listener:
    """Serves one connection after another on loopback."""

    def __init__(self, serve):
        self._socket = socket.create_server(("127.0.0.1", 0))
        self.address = {"host": "127.0.0.1", "port": self._socket.getsockname()[1]}
        threading.Thread(target=self._accept, args=[serve], daemon=True).start()

    def _accept(self, serve):
        with contextlib.suppress(OSError):
            while True:
                with self._socket.accept()[0] as connection:
                    serve(connection)

    def close(self):
        self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()


def on_tcp(instrument):
    return Listener(lambda connection: converse(connection.fileno(), instrument))


class Keysight53230a:
    """Measures exactly 10 MHz, but for its biased first reading and one that times out."""

    KNOWN = ("ABOR", "*CLS", "CONF:", "FORM:", "TRIG:", "SAMP:", "SENS:", "SYST:", "INP1:")

    def __init__(self):
        self.settings, self.errors, self.starts = {"SYST:TIM": "+1.00000000E+000"}, [], 0
        self._started, self._taken = None, 0

    def _stored(self):
        if self._started is None:
            return 0
        made = int((time.monotonic() - self._started) / float(self.settings["SENS:FREQ:GATE:TIME"]))
        return min(made, int(self.settings["SAMP:COUN"])) - self._taken

    def hear(self, line):
        command, _, argument = line.partition(" ")
        if command == "INIT":
            self._started, self._taken, self.starts = time.monotonic(), 0, self.starts + 1
        elif command == "DATA:POIN?":
            return f"+{self._stored()}\n"
        elif command == "SYST:TIM?":
            return f"{float(self.settings['SYST:TIM']):+.8E}\n"
        elif command == "SYST:ERR?":
            return self.errors.pop(0) if self.errors else '+0,"No error"\n'
        elif command == "R?":
            return self._block(min(int(argument), self._stored()))
        elif command.startswith(self.KNOWN):
            self.settings[command] = argument
        else:
            self.errors.append('-113,"Undefined header"\n')
        return None

    def _block(self, count):
        if not count:
            self.errors.append('-230,"Data corrupt or stale"\n')
            return None
        special = {0: "+9.99999999500000E+006", 7: "+9.91000000000000E+037"}
        text = ",".join(
            special.get(self._taken + k, "+1.00000000000000E+007") for k in range(count)
        )
        self._taken += count
        return f"#{len(str(len(text)))}{len(text)}{text}\n"


class Sr620:
    """Gives a new interval only when told to measure and wait, and otherwise the old one."""

    def __init__(self, period):
        self._period, self._count, self._due = period, 0, time.monotonic()

    def hear(self, line):
        commands = line.split(";")
        if commands[:2] == ["STRT", "*WAI"] or line == "READ?":
            time.sleep(self._period - time.monotonic() % self._period)
            self._count += 1
        return f"{self._count % 2 * 2}.0E-9\r\n" if line.endswith("?") else None


class QueueingSr620:
    """Works through its commands one pulse at a time, whoever is or is not listening.

    Each reading is the time of its pulse, so a stale one shows.
    """

    def __init__(self, period):
        self._period = period
        self.pulses = threading.Event()
        self.pulses.set()

    def hear(self, line):
        if not line.endswith("?"):
            return None
        self.pulses.wait()
        time.sleep(self._period - time.monotonic() % self._period)
        return f"{time.monotonic():.3f}\r\n"


class Prologix:
    """Holds the instrument's reply until it is asked to read."""

    def __init__(self, instrument, address):
        self._instrument, self._address, self._settings, self._reply = instrument, address, {}, None

    def hear(self, line):
        if line == "++read eoi":
            reply, self._reply = self._reply, None
            return reply
        if line.startswith("++"):
            self._settings.update([line[2:].split()])
        elif self._settings.get("addr") == self._address:
            self._reply = self._instrument.hear(line)
        return None


def tim_tp(unix_time, picoseconds, flags=0):
    """A u-blox receiver's announcement of the pulse at this time, in GPS time."""
    week, milliseconds = divmod(round(1000 * (unix_time - 315_964_800 + 18)), 604_800_000)
    body = b"\x0d\x01\x10\0" + struct.pack("<IIiHBB", milliseconds, 0, picoseconds, week, flags, 0)
    sums = list(itertools.accumulate(body))
    return b"\xb5b" + body + bytes([sums[-1] % 256, sum(sums) % 256])


class Z3801a:
    """It ends each reply with a prompt, which shows an error until that is cleared."""

    def __init__(self, readings, *, echo=True):
        self._readings, self._echo, self._prompt = iter(readings), echo, "E-113> "
        self.state = "LOCK"

    def hear(self, line):
        replies = {":ROSC:STAT?": self.state, ":DIAG:ROSC:EFC:REL?": "+1.25E+001", "H?": "0x54,1"}
        reply = replies.get(line)
        if line == ":PTIM:TINT?" and self.state == "HOLD":
            self._prompt = "E-230> "
        elif line == ":PTIM:TINT?":
            reply = f"{next(self._readings):+.9E}"
        elif reply is None:
            self._prompt = "scpi > " if line == "*CLS" else "E-113> "
        return f"{line}\r\n" * self._echo + (f"{reply}\r\n" if reply else "") + self._prompt
