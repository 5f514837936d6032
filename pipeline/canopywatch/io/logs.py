"""Keeping tokens and keys out of other libraries' logs, from the first read on."""

import logging

from canopywatch.errors import redact

# A filter sees only its own logger's records, so each logger that quotes URLs is named.
_QUOTING_URLS = (
    "urllib3.connectionpool",
    "urllib3.connection",
    "urllib3.poolmanager",
    "rasterio._base",
    "rasterio._env",
    "rasterio._err",
    "rasterio._io",
)


def keep_secrets_out_of_logs() -> None:
    """Redact the URLs in the logs of urllib3 and rasterio, and silence botocore's debugging."""
    for name in _QUOTING_URLS:
        logging.getLogger(name).addFilter(_redact_record)
    # Botocore's debug records hold whole signed requests. A level that the user has set stays.
    botocore = logging.getLogger("botocore")
    if botocore.level == logging.NOTSET:
        botocore.setLevel(logging.WARNING)


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = redact(record.getMessage()), None
    return True
