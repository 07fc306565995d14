"""Makes the source that a configuration section describes."""

import hashlib
import socket
from pathlib import Path

from stabvard.config import sources as kinds
from stabvard.sources.follow import FileSource
from stabvard.sources.gpsd import GpsdSource
from stabvard.sources.mqtt import MqttSource
from stabvard.sources.scpi import ScpiSource
from stabvard.sources.simulated import SimulatedSource
from stabvard.sources.source import Outlet, Source
from stabvard.sources.stream import StreamSource


def make_source(name: str, config: kinds.SourceConfig, outlet: Outlet, state_dir: Path) -> Source:
    match config:
        case kinds.MqttConfig():
            # The same on every start, and different for any two daemons: 23 characters at most.
            identity = f"{socket.gethostname()} {state_dir.resolve()} {name}"
            digest = hashlib.sha256(identity.encode(errors="replace")).hexdigest()
            return MqttSource(name, config, outlet, "stabvard" + digest[:15])
        case kinds.SerialConfig() | kinds.TcpConfig():
            return StreamSource(name, config, outlet)
        case kinds.GpsdConfig():
            return GpsdSource(name, config, outlet)
        case kinds.ScpiConfig():
            return ScpiSource(name, config, outlet)
        case kinds.FileConfig():
            return FileSource(name, config, outlet)
    assert isinstance(config, kinds.SimulatedConfig)
    return SimulatedSource(name, config, outlet)
