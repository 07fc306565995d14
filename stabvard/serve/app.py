"""The HTTP routes, all read-only."""

import asyncio
import io
import json
import logging
import re
from collections.abc import Awaitable, Callable
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from stabvard.analysis.report import POINT_COLUMNS
from stabvard.config.web import WebConfig
from stabvard.errors import DataError, OptionError
from stabvard.formats.text.csv_writer import csv_text
from stabvard.series.dates import unix_time
from stabvard.serve import documents
from stabvard.serve.metrics import CONTENT_TYPE, Exporter
from stabvard.serve.passwords import Passwords
from stabvard.serve.views import Busy, ChannelView, Interval, PastViews, Snapshot, WindowView
from stabvard.stats.estimators.definitions import ESTIMATORS
from stabvard.units import seconds

MAX_TARGET_LENGTH = 4096
MOST_EVENTS = 10_000
_PAGE = Path(__file__).parent / "page"
_HEADERS = {
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data: blob:; base-uri 'none'",
}


def _not_found(problem: str) -> web.HTTPNotFound:
    return web.HTTPNotFound(text=json.dumps({"error": problem}), content_type="application/json")


def _chart_library() -> Path:
    """The path of plotly.js inside the plotly package, so that the page works offline."""
    package = find_spec("plotly")
    assert package and package.origin
    path = Path(package.origin).parent / "package_data" / "plotly.min.js"
    if not path.is_file():
        problem = "%s is missing, so the page has no charts; install a plotly that stabvard allows"
        logging.getLogger(__name__).error(problem, path)
    return path


def _file(path: Path) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        return web.FileResponse(path)

    return handle


class Server:
    """Serves the page, the metrics and the JSON API from the daemon's snapshots."""

    def __init__(
        self,
        snapshot: Callable[[], Snapshot],
        past: PastViews,
        with_a_trace: Callable[[str, str], Awaitable[WindowView]],
    ) -> None:
        """`with_a_trace` gives the window of a channel and a label, drawn on request."""
        self._snapshot, self._past, self._with_a_trace = snapshot, past, with_a_trace
        self._exporter = Exporter()
        self._passwords = Passwords({})
        self._address, self._has_tls = ("", 0), False
        self._site: web.TCPSite | None = None
        self._rendering = asyncio.Lock()
        app = web.Application(middlewares=[self._guard], client_max_size=1024)
        for path, handler in {
            "/": _file(_PAGE / "index.html"),
            "/page/plotly.js": _file(_chart_library()),
            **{f"/page/{file.name}": _file(file) for file in _PAGE.iterdir()},
            "/metrics": self._metrics,
            "/healthz": self._health,
            "/api/v1/channels": self._channels,
            "/api/v1/channels/{name:.+}": self._report,
            "/api/v1/traces/{name:.+}": self._trace,
            "/api/v1/history/{name:.+}": self._history,
            "/api/v1/alerts": self._alerts,
            "/api/v1/events": self._events,
        }.items():
            app.router.add_get(path, handler)
        log = logging.Logger(__name__)
        log.parent = logging.getLogger(__name__)
        log.addFilter(self._worth_logging)
        self._runner = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=0.3)

    async def start(self, host: str, port: int, access: WebConfig) -> int:
        """Start to listen, and return the port, which the system chooses if it is given as 0."""
        await self._runner.setup()
        self._address = host, port
        await self.set_access(access)
        self._address = host, int(self._runner.addresses[0][1])
        return self._address[1]

    async def set_access(self, access: WebConfig) -> None:
        """Passwords hold from the next request on, and certificates from the next connection."""
        if access.users != self._passwords.users:
            self._passwords = Passwords(access.users)
        if self._site is None or access.tls or self._has_tls:
            if self._site is not None:
                await self._site.stop()
            self._site, self._has_tls = None, access.tls is not None
            site = web.TCPSite(self._runner, *self._address, ssl_context=access.tls)
            await site.start()
            self._site = site

    async def stop(self) -> None:
        await self._runner.cleanup()

    def _worth_logging(self, record: logging.LogRecord) -> bool:
        """Whether to log one of aiohttp's records. A malformed request is only counted."""
        if record.exc_info and isinstance(record.exc_info[1], HttpProcessingError):
            self._exporter.refused_requests += 1
            return False
        return record.levelno >= logging.WARNING

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        """Refuse what is too long or lacks its password, turn errors into JSON, and add headers."""
        if len(request.raw_path) > MAX_TARGET_LENGTH:
            self._exporter.refused_requests += 1
            raise web.HTTPRequestURITooLong(text=f"at most {MAX_TARGET_LENGTH} characters\n")
        try:
            is_open = request.match_info.handler == self._health
            if not (is_open or await self._passwords.admit(request.headers.get("Authorization"))):
                self._exporter.refused_requests += 1
                challenge = {"WWW-Authenticate": 'Basic realm="stabvard", charset="UTF-8"'}
                raise web.HTTPUnauthorized(text="a password is needed\n", headers=challenge)
            response = await handler(request)
        except (OptionError, DataError) as error:
            status = 400 if isinstance(error, OptionError) else 404
            response = web.json_response({"error": str(error)}, status=status)
        except Busy as error:
            problem = {"error": str(error)}
            response = web.json_response(problem, status=429, headers={"Retry-After": "5"})
        response.headers.update(_HEADERS)
        return response

    async def _metrics(self, request: web.Request) -> web.Response:
        async with self._rendering:
            body = await asyncio.to_thread(self._exporter.render, self._snapshot())
        # As a file it is sent in pieces. A fleet's tens of megabytes would hold up the loop.
        return web.Response(body=io.BytesIO(body), headers={"Content-Type": CONTENT_TYPE})

    async def _health(self, request: web.Request) -> web.Response:
        if self._snapshot().healthy:
            return web.Response(text="ok\n")
        return web.Response(status=503, text="a channel has stopped refreshing\n")

    async def _channels(self, request: web.Request) -> web.Response:
        return web.json_response(documents.overview(self._snapshot()))

    async def _alerts(self, request: web.Request) -> web.Response:
        return web.json_response(documents.alerts(self._snapshot()))

    async def _events(self, request: web.Request) -> web.Response:
        """An empty `channel` stands for the daemon's own events, and the notes on the whole lab."""
        query = request.query
        channels = [name or None for name in query.getall("channel", [])] or None
        limit = query.get("limit", str(MOST_EVENTS))
        if not (re.fullmatch(r"[0-9]{1,5}", limit) and 0 < int(limit) <= MOST_EVENTS):
            raise OptionError("limit", f"give a number from 1 to {MOST_EVENTS}")
        entries = await self._past.entries(channels, _interval(request), int(limit) + 1)
        document = {"events": [entry.to_dict() for entry in entries[-int(limit) :]]}
        text = await asyncio.to_thread(json.dumps, document | {"more": len(entries) > int(limit)})
        return web.json_response(text=text)

    async def _trace(self, request: web.Request) -> web.Response:
        view, label, window, _ = await self._asked_for(request)
        if label is not None:
            window = await self._with_a_trace(view.spec.name, label)
        return web.json_response(documents.trace(view, window))

    async def _report(self, request: web.Request) -> web.Response:
        view, label, window, span = await self._asked_for(request)
        if request.query.get("format") != "csv":
            return web.json_response(documents.report(view, label, window) | span)
        labels = {"channel": view.spec.name, "window": label}
        rows = (labels | point.to_dict() for point in window.report.points)
        return web.Response(text=csv_text([*labels, *POINT_COLUMNS], rows), content_type="text/csv")

    async def _history(self, request: web.Request) -> web.Response:
        spec, query = self._channel(request).spec, request.query
        if (estimator := ESTIMATORS.get(query.get("estimator", "oadev"))) is None:
            raise OptionError("estimator", f"choose from {', '.join(ESTIMATORS)}")
        asked = query.get("segment")
        length = max(round(seconds(asked, "segment") / spec.options.tau0), 1) if asked else None
        views = await self._past.history(spec, _interval(request), estimator, length)
        text = await asyncio.to_thread(lambda: json.dumps(documents.history(spec, views)))
        return web.json_response(text=text)

    def _channel(self, request: web.Request) -> ChannelView:
        view = self._snapshot().channels.get(request.match_info["name"])
        if view is None:
            raise _not_found("there is no such channel; /api/v1/channels lists them")
        return view

    async def _asked_for(
        self, request: web.Request
    ) -> tuple[ChannelView, str | None, WindowView, dict[str, float]]:
        """A live window with its label, or else a stored stretch with its first and last time."""
        if (interval := _interval(request)) != (None, None):
            if "window" in request.query:
                raise OptionError("window", "give it or from and to, not both")
            view = self._channel(request)
            stretch = await self._past.stretch(view.spec, interval)
            window = WindowView(stretch.report, stretch.trace, stretch.end)
            return view, None, window, {"from": stretch.start, "to": stretch.end}
        view, asked = self._channel(request), request.query.get("window")
        spec = view.spec
        try:
            length = spec.options.window_length(asked) if asked else max(spec.windows.values())
        except OptionError:
            length = 0
        for label, window in view.windows.items():
            if spec.windows[label] == length:
                return view, label, window, {}
        raise _not_found(f"there is no such window; the channel has {', '.join(spec.windows)}")


def _interval(request: web.Request) -> Interval:
    """The Unix times of a request's `from` and `to`; None for one that is not given."""
    query = request.query
    start, stop = (unix_time(query[key], key) if key in query else None for key in ("from", "to"))
    if start is not None and stop is not None and stop < start:
        raise OptionError("to", "it is before from")
    return start, stop
