"""Reading files wherever they lie, through a network that may fail."""

from canopywatch.remote.access import ACCESS
from canopywatch.remote.logs import keep_secrets_out_of_logs
from canopywatch.remote.raster import STRICT_READS, read_raster
from canopywatch.remote.retry import RetryPolicy, UnreadableFileError

__all__ = ["ACCESS", "STRICT_READS", "RetryPolicy", "UnreadableFileError", "read_raster"]

keep_secrets_out_of_logs()
