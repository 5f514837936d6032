"""Users' text files, however their editor or spreadsheet saved them."""

import codecs
import re
from pathlib import Path

from canopywatch.display import get_logger
from canopywatch.errors import InputError

logger = get_logger(__name__)

MAX_TEXT_BYTES = 256 * 2**20

# The mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_text(path: str | Path, *, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Return the text of a file, without byte-order mark and with "\\n" for every line end."""
    try:
        with Path(path).open("rb") as file:
            too_large = Path(path).stat().st_size > max_bytes
            content = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if too_large or len(content) > max_bytes:
        raise InputError(
            f"{path} is over the limit of {max_bytes / 2**20:g} MiB. Is it the right file?"
        )
    return decode_text(content, name=str(path))


def decode_text(content: bytes, *, name: str) -> str:
    """Decode a file's bytes as `read_text` does. Messages call the file `name`."""
    encoding = _marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{name} begins as {encoding.upper()} but is damaged at byte {error.start}. "
                "Save it again as UTF-8."
            ) from error
        text = _decode_legacy(content)
        if "\0" not in text:
            # No file says which code page it is in, so the guess must not be silent.
            logger.warning(
                "%s is not UTF-8 (line %d), so it is read as Windows-1252. If accents come out "
                "wrong, save it as UTF-8.",
                name,
                content.count(b"\n", 0, error.start) + 1,
            )
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file. Give one saved as plain text in UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _decode_legacy(content: bytes) -> str:
    """Windows-1252 for the bytes that are not UTF-8, since two editors may have had a hand."""
    return re.sub(
        "[\udc80-\udcff]+",
        lambda run: run[0].encode(errors="surrogateescape").decode("cp1252", errors="replace"),
        content.decode(errors="surrogateescape"),
    )


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark shows itself by the zero in every Latin letter.
    even, odd = content[0:400:2], content[1:400:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None
