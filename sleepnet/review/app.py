"""The web application. It answers only requests for 127.0.0.1 that bear the token, and no request names a file."""

import json
import secrets
import threading
from collections.abc import Awaitable, Callable
from importlib.resources import files
from string import Template
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import MutableHeaders
from starlette.middleware import Middleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sleepnet.core.errors import InputError
from sleepnet.core.stages import EPOCH_SECONDS, LABELS
from sleepnet.review import messages
from sleepnet.review.messages import Json
from sleepnet.review.session import Session
from sleepnet.review.traces import Trace, read_traces

_MEDIA_TYPES = {"js": "text/javascript", "css": "text/css"}
_MOST_TRACES, _MOST_TERMS = 256, 4
_PRIVATE = {"Cache-Control": "no-store", "Referrer-Policy": "no-referrer", "X-Content-Type-Options": "nosniff"}
_POLICY = (
    "default-src 'none'; script-src 'self' 'nonce-{nonce}'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; frame-ancestors 'none'"
)


class _Guard:
    """The token keeps out other users of this computer; the Host header keeps out a web page that renames itself."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app, self._token = app, token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def privately(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_PRIVATE)
            await send(message)

        request, app = Request(scope), self._app
        name, _, port = request.headers.get("host", "").partition(":")  # any port, for a tunnel through SSH
        if name not in ("127.0.0.1", "localhost") or not (port or "80").isdigit():
            app = PlainTextResponse("This page is only served as 127.0.0.1 or localhost.", 403)
        elif not secrets.compare_digest(request.query_params.get("token", "").encode(), self._token):
            app = PlainTextResponse("Open the whole address that `sleepnet review` printed, with its token.", 403)
        await app(scope, receive, privately)


def _within(value: Any, low: float, high: float) -> float:
    if isinstance(value, bool) or not low <= value <= high:
        raise ValueError(f"{value!r} is not between {low:g} and {high:g}")
    return float(value)


def _index(value: Any, count: int) -> int:
    if not _within(value, 0, count - 1).is_integer():
        raise ValueError(f"{value!r} is no whole number")
    return int(value)


def _script_json(value: Json) -> str:
    """A channel's label must not be able to end the script element that it stands in."""
    return json.dumps(value, allow_nan=False).replace("<", "\\u003c")


class _Endpoints:
    """Each takes the JSON of a request, and runs in a thread of its own."""

    def __init__(self, session: Session, notes: list[Json]) -> None:
        self._session, self._notes = session, notes
        self._serials: dict[str, int] = {}  # the last change that each open page has had saved
        self._scoring = threading.Lock()

    def state(self, body: Json) -> Response:
        return JSONResponse(messages.state(self._session, list(self._notes), body.get("revision")))

    def spectra(self, body: Json) -> Response:
        return JSONResponse(messages.spectra(self._session, _index(body["first"], self._session.overview.count)))

    def stages(self, body: Json) -> Response:
        return JSONResponse(messages.stages(self._session))

    def traces(self, body: Json) -> Response:
        session, channels = self._session, len(self._session.recording.channels)
        traces = [
            Trace(
                [(_index(index, channels), _within(sign, -1, 1)) for index, sign in one["terms"][:_MOST_TERMS]],
                *(_within(one[name], 0, 1000) for name in ("low", "high", "notch")),
            )
            for one in body["traces"][:_MOST_TRACES]
        ]
        onset = session.scoring.offset + EPOCH_SECONDS * _index(body["epoch"], session.overview.count)
        context = _within(body["context"], 0, EPOCH_SECONDS)
        samples = read_traces(session.recording, traces, onset - context, EPOCH_SECONDS + 2 * context)
        return Response(samples.astype("<f4").tobytes(), media_type="application/octet-stream")

    def score(self, body: Json) -> Response:
        """A page sends every change again until it hears that it is saved, so those seen before are passed over."""
        page, changes = str(body["page"]), {}
        with self._scoring:
            last = self._serials.get(page, 0)
            for serial, epoch, stage in body["changes"]:
                if stage is not None and stage not in LABELS:
                    raise ValueError(f"{stage!r} is not a stage")
                if serial > last:
                    changes[_index(epoch, self._session.overview.count)], last = stage, int(serial)
            if changes:
                self._session.scoring.change(changes)
            self._serials[page] = last
            return JSONResponse({"serial": last} | messages.scoring(self._session))

    def finetune(self, body: Json) -> Response:
        self._session.finetune()
        return JSONResponse({})


def _api(endpoint: Callable[[Json], Response]) -> Route:
    async def answer(request: Request) -> Response:
        try:
            return await run_in_threadpool(endpoint, dict(await request.json()))
        except InputError as error:
            return PlainTextResponse(str(error), 409)
        except OSError as error:
            return PlainTextResponse(f"{str(error).rstrip('.')}. Is the file open in a spreadsheet?", 409)
        except (ValueError, TypeError, KeyError, OverflowError, ClientDisconnect) as error:
            return PlainTextResponse(f"The request is not one that the page makes: {error!r}", 400)

    return Route(f"/api/{endpoint.__name__}", answer, methods=["POST"])


def _fixed(content: str, media_type: str) -> Callable[[Request], Awaitable[Response]]:
    async def answer(_: Request) -> Response:
        return Response(content, media_type=media_type)

    return answer


def make_app(session: Session, token: str, notes: list[Json]) -> Starlette:
    """``notes`` are the warnings to show, each with its ``text`` and whether it is ``grave``. The list may grow."""
    folder = files("sleepnet.review").joinpath("static")
    served = {one.name: kind for one in folder.iterdir() if (kind := _MEDIA_TYPES.get(one.name.rpartition(".")[2]))}
    template, sitting = Template(folder.joinpath("index.html").read_text("utf-8")), secrets.token_hex(8)
    imports = _script_json({"imports": {f"./{name}": f"./{name}?token={token}" for name in served}})

    def page(_: Request) -> Response:
        nonce, setup = secrets.token_urlsafe(16), messages.setup(session, list(notes)) | {"session": sitting}
        html = template.substitute(token=token, nonce=nonce, imports=imports, setup=_script_json(setup))
        return HTMLResponse(html, headers={"Content-Security-Policy": _POLICY.format(nonce=nonce)})

    api = _Endpoints(session, notes)
    routes = [
        Route("/", page),
        *map(_api, (api.state, api.spectra, api.stages, api.traces, api.score, api.finetune)),
        *(Route(f"/{name}", _fixed(folder.joinpath(name).read_text("utf-8"), kind)) for name, kind in served.items()),
    ]
    return Starlette(routes=routes, middleware=[Middleware(_Guard, token)])
