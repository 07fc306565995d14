"""The HTTP routes, all read-only."""

import asyncio
import json
import logging
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from stabvard.analysis.report import POINT_COLUMNS
from stabvard.errors import OptionError
from stabvard.formats.table import csv_text
from stabvard.serve import documents
from stabvard.serve.metrics import CONTENT_TYPE, Exporter
from stabvard.serve.views import ChannelView, Snapshot

MAX_TARGET_LENGTH = 4096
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
    """The copy inside the plotly package, so that the page works offline."""
    package = find_spec("plotly")
    assert package and package.origin
    return Path(package.origin).parent / "package_data" / "plotly.min.js"


def _file(path: Path) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        return web.FileResponse(path)

    return handle


class Server:
    def __init__(self, snapshot: Callable[[], Snapshot]) -> None:
        self._snapshot = snapshot
        self._exporter = Exporter()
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
            "/api/v1/alerts": self._alerts,
        }.items():
            app.router.add_get(path, handler)
        log = logging.Logger(__name__)
        log.parent = logging.getLogger(__name__)
        log.addFilter(self._worth_logging)
        self._runner = web.AppRunner(app, access_log=None, logger=log, shutdown_timeout=0.3)

    async def start(self, host: str, port: int) -> int:
        """Returns the port, which the system chooses if it is given as 0."""
        await self._runner.setup()
        await web.TCPSite(self._runner, host, port).start()
        return int(self._runner.addresses[0][1])

    async def stop(self) -> None:
        await self._runner.cleanup()

    def _worth_logging(self, record: logging.LogRecord) -> bool:
        if record.exc_info and isinstance(record.exc_info[1], HttpProcessingError):
            self._exporter.refused_requests += 1
            return False
        return record.levelno >= logging.WARNING

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if len(request.raw_path) > MAX_TARGET_LENGTH:
            self._exporter.refused_requests += 1
            raise web.HTTPRequestURITooLong(text=f"at most {MAX_TARGET_LENGTH} characters\n")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def _metrics(self, request: web.Request) -> web.Response:
        async with self._rendering:
            body = await asyncio.to_thread(self._exporter.render, self._snapshot())
        return web.Response(body=body, headers={"Content-Type": CONTENT_TYPE})

    async def _health(self, request: web.Request) -> web.Response:
        if self._snapshot().healthy:
            return web.Response(text="ok\n")
        return web.Response(status=503, text="a channel has stopped refreshing\n")

    async def _channels(self, request: web.Request) -> web.Response:
        return web.json_response(documents.overview(self._snapshot()))

    async def _alerts(self, request: web.Request) -> web.Response:
        return web.json_response(documents.alerts(self._snapshot()))

    async def _trace(self, request: web.Request) -> web.Response:
        return web.json_response(documents.trace(*self._window(request)))

    async def _report(self, request: web.Request) -> web.Response:
        view, label = self._window(request)
        if request.query.get("format") != "csv":
            return web.json_response(documents.report(view, label))
        own = {"channel": view.spec.name, "window": label}
        rows = (own | point.to_dict() for point in view.windows[label].report.points)
        return web.Response(text=csv_text([*own, *POINT_COLUMNS], rows), content_type="text/csv")

    def _window(self, request: web.Request) -> tuple[ChannelView, str]:
        view = self._snapshot().channels.get(request.match_info["name"])
        if view is None:
            raise _not_found("there is no such channel; /api/v1/channels lists them")
        spec, asked = view.spec, request.query.get("window")
        try:
            length = spec.options.window_length(asked) if asked else max(spec.windows.values())
        except OptionError:
            length = 0
        for label in view.windows:
            if spec.windows[label] == length:
                return view, label
        raise _not_found(f"there is no such window; the channel has {', '.join(spec.windows)}")
