"""The ways in which providers let their files be read."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

from canopywatch.io.remote import s3, signing, web
from canopywatch.io.remote.cache import Cache, CachedFile
from canopywatch.io.remote.ranges import RemoteFile
from canopywatch.io.remote.responses import Piece, Span
from canopywatch.io.remote.retry import BrokenFileError, RetryPolicy, UnreadableFileError
from canopywatch.io.remote.sharing import Quota
from canopywatch.io.storage import s3_endpoint

_Fetch = Callable[[str, Span | None, float], Piece]


@dataclass(frozen=True)
class Access:
    """How one kind of remote file is requested."""

    connections: int
    """Concurrent reads per worker, unless the job says otherwise."""
    over_http: _Fetch = web.fetch
    over_s3: _Fetch = s3.fetch
    quota: Callable[[], Quota] | None = None
    """Returns the limits that all workers together must keep to."""
    is_dispensable: bool = False
    """Whether files count as broken if their host cannot be reached or refuses them."""
    endpoint: Callable[[], str | None] = s3_endpoint
    """Returns the address of the store to which s3:// URLs lead."""

    def open(self, url: str, policy: RetryPolicy, cached: CachedFile | None = None) -> RemoteFile:
        """Return the file at `url`, whose header is fetched unless it is cached."""
        request = partial(self.fetch, url, policy=policy)
        if cached:
            return RemoteFile(url, cached.name, partial(cached.fetch, request=request))
        return RemoteFile(url, self.location(url), request)

    def cached(self, url: str, cache: Cache | None, version: str) -> CachedFile | None:
        """Return what `cache` keeps of the file at `url`, of which its item states `version`."""
        return CachedFile(cache, self.location(url), version) if cache else None

    def location(self, url: str) -> str:
        """Return the name under which a file is cached. An s3:// URL does not name its store."""
        return f"{self.endpoint()} {url}" if url.startswith("s3://") else url

    def fetch(self, url: str, span: Span | None, policy: RetryPolicy) -> Piece:
        """Return part of a file, or all of it if `span` is None, with retries by `policy`."""
        request = self.over_s3 if url.startswith("s3://") else self.over_http

        def attempt() -> Piece:
            with self.quota().connection() if self.quota else nullcontext():
                return request(url, span, policy.timeout_s)

        try:
            return policy.run(attempt)
        except UnreadableFileError as error:
            # A store that answers with a server error or throttles is only having an outage.
            if self.is_dispensable and error.status in (None, 403):
                raise BrokenFileError(str(error), error.status) from None
            raise


ACCESS = {
    "plain": Access(16),
    "planetary-computer": Access(16, over_http=signing.fetch_signed),
    "cdse": Access(4, over_s3=s3.fetch_cdse, quota=s3.cdse_quota, endpoint=s3.cdse_endpoint),
    "requester-pays": Access(16, over_s3=s3.fetch_paying),
    # A few of a catalogue's items lie in this second bucket, which a firewall may not let through.
    "open-archive": Access(16, over_s3=s3.fetch_open_archive, is_dispensable=True),
}


def is_remote(href: str) -> bool:
    """Tell whether `href` is a URL that this package can request."""
    return href.startswith(("http://", "https://", "s3://"))
