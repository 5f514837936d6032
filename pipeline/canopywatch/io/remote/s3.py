"""Single requests to Amazon S3 and compatible stores, through boto3."""

import os
import threading
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from canopywatch.errors import InputError
from canopywatch.io.logs import keep_secrets_out_of_logs
from canopywatch.io.remote import web
from canopywatch.io.remote.responses import (
    CHUNK_BYTES,
    Download,
    Piece,
    Span,
    cut_piece,
    range_header,
)
from canopywatch.io.remote.retry import TransientError, UnreadableFileError, status_error
from canopywatch.io.remote.sharing import Quota
from canopywatch.io.storage import is_switched_on, s3_endpoint

_CDSE_ENDPOINT = "https://eodata.dataspace.copernicus.eu"
_OPEN_ARCHIVE_ENDPOINT = "https://s3.eu-central-1.amazonaws.com"
_lock = threading.Lock()


@dataclass(frozen=True)
class _Account:
    """A store and its keys. What is None is left to boto3's profiles, roles and variables."""

    endpoint: str | None
    key: str | None = field(default=None, repr=False)
    secret: str | None = field(default=None, repr=False)
    anonymous: bool = False
    keys_hint: str = ""
    """What to tell those who have no keys. Empty if it is worth trying without."""


def fetch(url: str, span: Span | None, timeout_s: float) -> Piece:
    """Request part of an object, with the user's AWS keys if there are any."""
    anonymous = is_switched_on("AWS_NO_SIGN_REQUEST", default=False)
    return _fetch(url, span, timeout_s, _Account(s3_endpoint(), anonymous=anonymous))


def fetch_paying(url: str, span: Span | None, timeout_s: float) -> Piece:
    """Request part of an object in a requester-pays bucket, which bills the user's account."""
    hint = "Its reader pays for the transfer: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
    account = _Account(s3_endpoint(), keys_hint=hint)
    return _fetch(url, span, timeout_s, account, RequestPayer="requester")


def fetch_open_archive(url: str, span: Span | None, timeout_s: float) -> Piece:
    """Request part of an object in Amazon's open Sentinel-2 bucket, without keys or boto3."""
    endpoint = (s3_endpoint() or _OPEN_ARCHIVE_ENDPOINT).rstrip("/")
    try:
        return web.fetch(f"{endpoint}/{url.removeprefix('s3://')}", span, timeout_s)
    except TransientError as error:
        # S3 throttles with 503, so its 403 is final.
        raise (UnreadableFileError(str(error), 403) if error.status == 403 else error) from None


def fetch_cdse(url: str, span: Span | None, timeout_s: float) -> Piece:
    """Request part of an object from Copernicus Data Space, with the keys in `CDSE_S3_*`."""
    account = _Account(
        cdse_endpoint(),
        os.environ.get("CDSE_S3_ACCESS_KEY"),
        os.environ.get("CDSE_S3_SECRET_KEY"),
        keys_hint="Set CDSE_S3_ACCESS_KEY and CDSE_S3_SECRET_KEY to your Data Space S3 keys",
    )
    if not (account.key and account.secret):
        raise InputError(f"{url} needs keys. {account.keys_hint}, on every worker.")
    return _fetch(url, span, timeout_s, account)


def cdse_endpoint() -> str:
    """Return the address of Copernicus Data Space's store."""
    return os.environ.get("CDSE_S3_ENDPOINT", _CDSE_ENDPOINT)


def cdse_quota() -> Quota:
    """Return the limits of a free Data Space account, or those that the environment names."""
    limits = []
    for name, usual in (("CDSE_S3_CONNECTIONS", 4), ("CDSE_S3_REQUESTS_PER_MINUTE", 2000)):
        text = os.environ.get(name, "").strip() or str(usual)
        if not text.isdecimal() or not int(text):
            raise InputError(f"{name} is {text!r}. Set it to a whole number above 0, or unset it.")
        limits.append(int(text))
    return Quota("cdse", *limits)


def _fetch(url: str, span: Span | None, timeout_s: float, account: _Account, **extra: str) -> Piece:
    keep_secrets_out_of_logs()
    with _lock:
        client = _client(account, timeout_s, os.getpid())
    from botocore import exceptions

    bucket, _, key = url.removeprefix("s3://").partition("/")
    if span:
        extra["Range"] = range_header(span)
    download = Download(url, timeout_s)

    def get() -> tuple[dict[str, Any], bytes]:
        answer = client.get_object(Bucket=bucket, Key=key, **extra)
        return answer, download.receive(answer["Body"].iter_chunks(CHUNK_BYTES))

    try:
        answer, body = download.run(get)
    except exceptions.ClientError as error:
        raise _refusal(url, error.response) from None
    except (
        exceptions.ConnectionError,
        exceptions.HTTPClientError,
        exceptions.IncompleteReadError,
    ) as error:
        raise TransientError(f"the connection to {url} failed: {error}") from None
    except exceptions.BotoCoreError as error:
        raise UnreadableFileError(f"{url} cannot be requested: {error}") from None
    return cut_piece(url, span, body, answer.get("ContentRange", ""), answer.get("ETag", ""))


def _refusal(url: str, response: dict[str, Any]) -> UnreadableFileError:
    """Describe a refusal by its code alone, since the server's message may quote the key."""
    status = response["ResponseMetadata"]["HTTPStatusCode"]
    if status == 403:
        code = response.get("Error", {}).get("Code", "Forbidden")
        return UnreadableFileError(f"{url} answered HTTP 403 {code}: check the S3 keys", status)
    return status_error(url, status, response["ResponseMetadata"]["HTTPHeaders"].get("retry-after"))


@lru_cache(maxsize=16)
def _client(account: _Account, timeout_s: float, process: int) -> Any:
    try:
        import boto3
        from botocore import UNSIGNED, config, exceptions
    except ImportError as error:
        raise InputError("Files in s3:// need boto3. Install canopywatch[s3].") from error
    try:
        session = boto3.Session(account.key, account.secret)
        anonymous = account.anonymous or session.get_credentials() is None
        if anonymous and account.keys_hint:
            raise InputError(f"This source needs keys. {account.keys_hint}, on every worker.")
        settings = config.Config(
            signature_version=UNSIGNED if anonymous else None,
            connect_timeout=timeout_s,
            read_timeout=timeout_s,
            retries={"total_max_attempts": 1},
            max_pool_connections=256,
            # Some stores reject the checksum header, or send the whole file's sum with a range.
            response_checksum_validation="when_required",
        )
        return session.client("s3", endpoint_url=account.endpoint, config=settings)
    except exceptions.BotoCoreError as error:
        raise InputError(f"The AWS settings cannot be used: {error}. Mend them.") from None
