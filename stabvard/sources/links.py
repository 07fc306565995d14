"""Opens a serial port or a TCP connection as a pair of asyncio streams."""

import asyncio
import contextlib
import errno
import socket
import termios
from collections.abc import AsyncIterator

import serialx

from stabvard.config.sources import SerialKeys
from stabvard.sources.source import SourceError

Link = tuple[asyncio.StreamReader, asyncio.StreamWriter]
_CONNECT_TIMEOUT = 10.0  # seconds
_PARITIES = {"none": serialx.Parity.NONE, "even": serialx.Parity.EVEN, "odd": serialx.Parity.ODD}
_REMEDIES = {
    errno.EACCES: "add the user to the dialout group",
    errno.EPERM: "the unit's DeviceAllow= does not cover it: name its class there, or if its "
    "driver was loaded after the service started, restart the service",
    errno.ENOENT: "is it plugged in? Names under /dev/serial/by-id stay the same",
    errno.EBUSY: "another program has it open",
    errno.EAGAIN: "another program has it open",
}


@contextlib.asynccontextmanager
async def _closed_after(link: Link) -> AsyncIterator[Link]:
    try:
        yield link
    finally:
        link[1].transport.abort()
        with contextlib.suppress(OSError):
            async with asyncio.timeout(1):
                await link[1].wait_closed()


@contextlib.asynccontextmanager
async def serial_link(device: str, settings: SerialKeys) -> AsyncIterator[Link]:
    try:
        link = await serialx.open_serial_connection(
            url=device,
            baudrate=settings.baud,
            byte_size=settings.data_bits,
            parity=_PARITIES[settings.parity],
            stopbits=settings.stop_bits,
            xonxoff=settings.flow == "xonxoff",
            rtscts=settings.flow == "rtscts",
            # Lowering DTR would make the next open reset a TICC.
            dtr_on_close=serialx.PinState.UNDEFINED,
            rts_on_close=serialx.PinState.UNDEFINED,
        )
    except OSError as error:
        remedy = _REMEDIES.get(error.errno or 0, "check the device")
        raise SourceError(f"{device}: {error.strerror or error} ({remedy})") from None
    except (serialx.SerialException, termios.error) as error:
        raise SourceError(f"{device} cannot be set up as a serial port: {error}") from None
    async with _closed_after(link):
        yield link


@contextlib.asynccontextmanager
async def tcp_link(host: str, port: int) -> AsyncIterator[Link]:
    async with asyncio.timeout(_CONNECT_TIMEOUT):
        link = await asyncio.open_connection(host, port)
    async with _closed_after(link):
        # A peer that loses power never closes the connection, and we may never write to it.
        connection = link[1].get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in (("TCP_KEEPIDLE", 15), ("TCP_KEEPINTVL", 5), ("TCP_KEEPCNT", 3)):
            if hasattr(socket, option):
                connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        yield link
