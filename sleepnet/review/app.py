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
from sleepnet.review.montage import save_display
from sleepnet.review.session import Key, Session
from sleepnet.review.traces import DrawnTrace, read_traces
from sleepnet.review.worklist import Worklist

_MEDIA_TYPES = {"js": "text/javascript", "css": "text/css"}
_BYTES = "application/octet-stream"
_MOST_TRACES, _MOST_TERMS = 256, 4
_PRIVATE = {"Cache-Control": "no-store", "Referrer-Policy": "no-referrer", "X-Content-Type-Options": "nosniff"}
_POLICY = (
    "default-src 'none'; script-src 'self' 'nonce-{nonce}'; style-src 'self'; connect-src 'self'; img-src data:; "
    "base-uri 'none'; frame-ancestors 'none'"
)


class _Guard:
    """Refuses a request without the token, or for another host, as from a page that renames itself."""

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
    """Write JSON for a script element, so that no channel's label can end that element."""
    return json.dumps(value, allow_nan=False).replace("<", "\\u003c")


def _key(session: Session, epoch: Any, stage: Any, how: Json | None = None) -> Key:
    if stage is not None and stage not in LABELS:
        raise ValueError(f"{stage!r} is not a stage")
    how = {"led": session.epochs is not None and epoch in session.suggested} | dict(how or {})
    return Key(_index(epoch, session.overview.count), stage, *(bool(how.get(name)) for name in ("led", "seen", "undo")))


class _Endpoints:
    """Each takes the session and the JSON of a request, runs in a thread of its own, and gives JSON or bytes."""

    def __init__(self, worklist: Worklist) -> None:
        self._worklist = worklist
        self._serials: dict[str, int] = {}  # the last change that each open page has had saved
        self._scoring = threading.Lock()

    def state(self, session: Session, body: Json) -> Json:
        session.scoring.refresh()
        return messages.state(session, body.get("revision"))

    def spectra(self, session: Session, body: Json) -> Json:
        return messages.spectra(session, _index(body["first"], session.overview.count))

    def stages(self, session: Session, body: Json) -> Json | None:
        return messages.stages(session)

    def traces(self, session: Session, body: Json) -> bytes:
        channels = len(session.recording.channels)
        traces = [
            DrawnTrace(
                [(_index(index, channels), _within(sign, -1, 1)) for index, sign in one["terms"][:_MOST_TERMS]],
                cleaned=bool(one.get("cleaned")),
                **{name: _within(one[name], 0, 1000) for name in ("low", "high", "notch")},
            )
            for one in body["traces"][:_MOST_TRACES]
        ]
        onset = session.scoring.offset + EPOCH_SECONDS * _index(body["epoch"], session.overview.count)
        context = _within(body["context"], 0, EPOCH_SECONDS)
        samples = read_traces(session.recording, traces, onset - context, EPOCH_SECONDS + 2 * context)
        return samples.astype("<f4").tobytes()

    def score(self, session: Session, body: Json) -> Json:
        """Save the keys that are new. A page sends every key again until it hears that it is saved."""
        page = str(body["page"])
        with self._scoring:
            last = self._serials.get(page, 0)
            keys = {int(serial): _key(session, *key) for serial, *key in body["changes"] if serial > last}
            if keys:
                session.score(list(keys.values()))
            self._serials[page] = max([last, *keys])
            return {"serial": self._serials[page]} | messages.scoring(session)

    def explain(self, session: Session, body: Json) -> Json:
        explanation = session.explain(_index(body["epoch"], session.overview.count))
        return {"text": str(explanation), "shades": explanation.shades.tolist()}

    def blind(self, session: Session, body: Json) -> None:
        session.set_blind(bool(body["blind"]))

    def display(self, session: Session, body: Json) -> None:
        save_display(session.recording.channels, body)

    def finetune(self, session: Session, body: Json) -> None:
        session.finetune()

    def route(self, endpoint: Callable[[Session, Json], object]) -> Route:
        def call(request: Request, body: Json) -> Response:
            number = _index(int(request.query_params.get("item", 0)), len(self._worklist.items))
            result = endpoint(self._worklist.session(number), body)
            return Response(result, media_type=_BYTES) if isinstance(result, bytes) else JSONResponse(result)

        async def answer(request: Request) -> Response:
            try:
                return await run_in_threadpool(call, request, dict(await request.json()))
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


def make_app(worklist: Worklist, token: str) -> Starlette:
    """Build the application that serves a worklist's pages to whoever has the ``token``."""
    folder = files("sleepnet.review").joinpath("static")
    served = {one.name: kind for one in folder.iterdir() if (kind := _MEDIA_TYPES.get(one.name.rpartition(".")[2]))}
    template, run = Template(folder.joinpath("index.html").read_text("utf-8")), secrets.token_hex(8)
    imports = _script_json({"imports": {f"./{name}": f"./{name}?token={token}" for name in served}})

    def page(request: Request) -> Response:
        wanted = request.query_params.get("item", "")
        number = worklist.to_show(int(wanted) if wanted.isdecimal() else None)
        items = [
            {"title": one.title, "left": one.left, "unreadable": one.unreadable and not one.session}
            for one in worklist.items
        ]
        setup = messages.setup(worklist.session(number)) | {
            "session": f"{run}-{number}",
            "item": number,
            "items": items,
        }
        nonce = secrets.token_urlsafe(16)
        html = template.substitute(token=token, nonce=nonce, imports=imports, setup=_script_json(setup))
        return HTMLResponse(html, headers={"Content-Security-Policy": _POLICY.format(nonce=nonce)})

    api = _Endpoints(worklist)
    routes = [
        Route("/", page),
        *map(api.route, (api.state, api.spectra, api.stages, api.traces, api.explain)),
        *map(api.route, (api.score, api.blind, api.display, api.finetune)),
        *(Route(f"/{name}", _fixed(folder.joinpath(name).read_text("utf-8"), kind)) for name, kind in served.items()),
    ]
    return Starlette(routes=routes, middleware=[Middleware(_Guard, token)])
