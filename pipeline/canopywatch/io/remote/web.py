"""Single HTTP requests, with every way of failing sorted into transient and permanent."""

import os
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any
from urllib.parse import urlsplit

import requests
from requests.adapters import HTTPAdapter
from urllib3.exceptions import ReadTimeoutError

from canopywatch.io.logs import keep_secrets_out_of_logs
from canopywatch.io.remote.responses import (
    CHUNK_BYTES,
    Download,
    Piece,
    Span,
    cut_piece,
    range_header,
)
from canopywatch.io.remote.retry import TransientError, UnreadableFileError, status_error

_KEPT_CONNECTIONS = 256
_BROKEN = (
    requests.ConnectionError,
    requests.Timeout,
    requests.exceptions.ChunkedEncodingError,
    requests.exceptions.ContentDecodingError,
)


def fetch(url: str, span: Span | None, timeout_s: float) -> Piece:
    """Request part of a file, or all of it if `span` is None."""
    asked = {"Range": range_header(span), "Accept-Encoding": "identity"} if span else {}
    body, headers = request(url, timeout_s, headers=asked)
    return cut_piece(url, span, body, headers.get("Content-Range", ""), headers.get("ETag", ""))


def request(
    url: str, timeout_s: float, *, method: str = "GET", **options: Any
) -> tuple[bytes, Mapping[str, str]]:
    """Return the body and headers of a successful answer. `options` are `requests.Request`'s."""
    keep_secrets_out_of_logs()
    session, download = _session(os.getpid()), Download(url, timeout_s)

    def send() -> tuple[requests.Response, bytes]:
        with session.send(prepared, timeout=timeout_s, **settings) as response:
            return response, download.receive(response.iter_content(CHUNK_BYTES))

    try:
        prepared = session.prepare_request(requests.Request(method, url, **options))
        settings = _settings("://".join(urlsplit(url)[:2]))
        response, body = download.run(send)
    except (requests.RequestException, ValueError) as error:
        # The library's own exception quotes the URL with its token, so it is not chained.
        raise _network_error(url, error, timeout_s) from None
    if not response.ok:
        raise status_error(url, response.status_code, response.headers.get("Retry-After"))
    return body, response.headers


@cache
def _session(process: int) -> requests.Session:
    """Return the session that all threads share. A forked process gets a new one."""
    session = requests.Session()
    session.headers["User-Agent"] = "canopywatch"
    for scheme in ("http://", "https://"):
        session.mount(scheme, HTTPAdapter(pool_maxsize=_KEPT_CONNECTIONS))
    return session


@lru_cache(maxsize=256)
def _settings(origin: str) -> Mapping[str, Any]:
    """Return a host's proxy and certificates. They are cached, since looking them up is slow."""
    return _session(os.getpid()).merge_environment_settings(origin, {}, True, None, None)


def _network_error(url: str, error: Exception, timeout_s: float) -> UnreadableFileError:
    root: BaseException = error
    while inner := root.__cause__ or root.__context__:
        root = inner
    if isinstance(root, TimeoutError | ReadTimeoutError):
        return TransientError(f"{url} sent nothing for {timeout_s:g} s")
    if isinstance(error, _BROKEN) and "CERTIFICATE_VERIFY_FAILED" not in str(root):
        return TransientError(f"the connection to {url} failed: {root}")
    return UnreadableFileError(f"{url} cannot be requested: {root}")
