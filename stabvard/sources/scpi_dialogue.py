"""Commands and their replies, with an SCPI instrument or with a console that has a prompt."""

import asyncio
import contextlib
import re
from collections import deque

from stabvard.errors import DataError
from stabvard.formats.instruments.scpi import MAX_REPLY_BYTES, split_reply
from stabvard.sources.links import Link
from stabvard.sources.source import SourceError

_KNOWN_ECHOES = 64  # commands; more than any set-up sends before it reads
_ERROR_PROMPT = rb"(?<!\S)E[-+]\d+ ?>"
"""HP's and Symmetricom's consoles put the newest error's code in the prompt's place."""


class Instrument:
    """An instrument that ends each reply with a line end, and with `echo` repeats each command."""

    def __init__(self, link: Link, timeout: float, *, echo: bool) -> None:
        (self._reader, self._writer), self._timeout = link, timeout
        self._received = b""
        self._echoes: deque[bytes] = deque(maxlen=_KNOWN_ECHOES if echo else 0)

    async def _write(self, *commands: str) -> None:
        self._echoes += (command.strip().encode() for command in commands)
        self._writer.write("".join(f"{command}\n" for command in commands).encode())
        async with asyncio.timeout(self._timeout):
            await self._writer.drain()

    async def send(self, *commands: str) -> None:
        """Send commands that have no reply."""
        await self._write(*commands)

    async def ask(self, *commands: str) -> bytes:
        """Send commands and return the one reply.

        A time-out ends the connection, since the reply could still come and pass for the next.
        """
        await self._write(*commands)
        return await self.reply(commands[0])

    async def reply(self, to: str) -> bytes:
        try:
            async with asyncio.timeout(self._timeout):
                while (reply := self._next_reply()) is None:
                    await self._receive()
        except TimeoutError:
            raise SourceError(self._why_no_reply(to)) from None
        return reply

    def _why_no_reply(self, to: str) -> str:
        """The error for a command that got no reply, with what came instead."""
        lines = [line for line in self._received.splitlines() if line.strip() not in self._echoes]
        ending = b" ".join(lines).strip()[-40:].decode(errors="replace")
        hint = f"; it ends with {ending!r}, so check prompt and echo" if ending else ""
        return f"no reply to {to} in {self._timeout:g} s{hint}"

    def _next_reply(self) -> bytes | None:
        while (split := split_reply(self._received)) is not None:
            reply, self._received = split
            if reply.strip() not in self._echoes:
                return reply
        return None

    async def _receive(self) -> None:
        if not (data := await self._reader.read(65536)):
            raise EOFError
        self._received += data

    async def _listen(self, seconds: float) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                while len(self._received) <= MAX_REPLY_BYTES:
                    await self._receive()

    async def drop_unasked(self, seconds: float) -> int:
        """Wait, and drop the replies that come unasked meanwhile. Returns their number.

        Some instruments queue commands, and hanging up does not clear them. Each later query would
        get the answer to an earlier one.
        """
        await self._listen(seconds)
        dropped = 0
        while self._received.strip():
            await self.reply("an earlier query")
            dropped += 1
        return dropped


class Console(Instrument):
    """An instrument that ends each reply with a prompt, and takes one command at a time.

    An echo is dropped whether or not it was expected, since no reading looks like a command.
    """

    def __init__(self, link: Link, timeout: float, prompt: str) -> None:
        super().__init__(link, timeout, echo=True)
        usual = b" *".join(re.escape(word.encode()) for word in prompt.split())
        self._prompts = re.compile(b"(?P<error>%b)|%b" % (_ERROR_PROMPT, usual))
        self._is_past_the_greeting = False
        """Whether it has answered a query. Until then a bare prompt may be left from a greeting."""
        self._expects_a_value = False
        """Whether the newest command is a query, and so more than a prompt is to come."""

    async def send(self, *commands: str) -> None:
        for command in commands:
            await self._exchange(command, is_a_query=False)

    async def ask(self, *commands: str) -> bytes:
        """The reply to the last command. It is empty if the console gives none, or an error."""
        await self.send(*commands[:-1])
        reply = await self._exchange(commands[-1], is_a_query=True)
        self._is_past_the_greeting = True
        return reply

    async def _exchange(self, command: str, *, is_a_query: bool) -> bytes:
        self._expects_a_value = is_a_query
        await self._write(command)
        return await self.reply(command)

    def _next_reply(self) -> bytes | None:
        while prompt := self._prompts.search(self._received):
            lines = [line.strip() for line in self._received[: prompt.start()].splitlines()]
            reply = b",".join(line for line in lines if line and line not in self._echoes)
            self._received = self._received[prompt.end() :]
            answers_us = reply or prompt["error"] or self._echoes[-1] in lines
            may_be_a_greeting = self._expects_a_value and not self._is_past_the_greeting
            if answers_us or not may_be_a_greeting:
                return reply
        if len(self._received) > MAX_REPLY_BYTES:
            raise DataError(f"a reply is longer than {MAX_REPLY_BYTES >> 20} MiB")
        return None

    async def drop_unasked(self, seconds: float) -> int:
        await self._listen(seconds)
        dropped = 0
        while (reply := self._next_reply()) is not None:
            dropped += bool(reply)  # a bare prompt is no reply
        self._received = b""
        return dropped
