"""Reading files wherever they lie, through a network that may fail."""

from canopywatch.io.remote.access import ACCESS
from canopywatch.io.remote.cache import Cache
from canopywatch.io.remote.retry import BrokenFileError, RetryPolicy, UnreadableFileError

__all__ = ["ACCESS", "BrokenFileError", "Cache", "RetryPolicy", "UnreadableFileError"]
