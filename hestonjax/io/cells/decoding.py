"""The text of a file, in whichever encoding it was saved."""

import codecs
import gzip
import io
import os
import zlib

FilePath = str | os.PathLike[str]

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
_SIGNATURES = {
    ZIP: "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    _GZIP: "a gzip archive inside another",
    b"%PDF": "a PDF document",
}


def read_text(path: FilePath, *, form: str, megabytes: int, encoding: str | None = None) -> str:
    """The file's text, with every line ending as a line feed. ``form`` is for messages."""
    return as_text(path, read_bytes(path, megabytes), form, encoding)


def as_text(path: FilePath, data: bytes, form: str, encoding: str | None) -> str:
    for signature, description in _SIGNATURES.items():
        if data.startswith(signature):
            raise ValueError(f"{path} is {description}, not text: save its content as {form}")
    text = _decode(path, data, encoding or _marked_encoding(data))
    if "\0" in text:
        raise ValueError(f"{path} is not text, or is damaged: save it again as {form} in UTF-8")
    # Joined files have marks in the middle, and old Windows tools end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if not text.strip():
        raise ValueError(f"{path} is empty")
    # Python's csv writer doubles the carriage return on Windows unless it is told not to.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: FilePath, megabytes: int) -> bytes:
    """Unpacked if it is a gzip file, and within the limit both before and after."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be a file name, got a {type(path).__name__}")
    limit = megabytes * 10**6
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)  # A pipe has no size to ask for.
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    if len(data) > limit:
        raise ValueError(f"{path} is larger than the limit of {megabytes} MB")
    if not data.startswith(_GZIP):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
    except (OSError, EOFError, zlib.error):
        raise ValueError(f"{path} is a damaged gzip archive: download it again") from None
    check_unpacked_size(path, len(data), megabytes)
    return data


def check_unpacked_size(path: FilePath, size: int, megabytes: int) -> None:
    if size > megabytes * 10**6:
        raise ValueError(f"{path} unpacks to more than the limit of {megabytes} MB")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, one byte of each ASCII character is zero.
    start = data[:4000]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return None


def _decode(path: FilePath, data: bytes, encoding: str | None) -> str:
    try:
        return data.decode(encoding or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(
            f"encoding must name a text encoding, such as 'cp1252', got {encoding!r}"
        ) from None
    except UnicodeDecodeError as error:
        if encoding is None:
            # Windows code pages agree on ASCII and on the no-break space, so a wrong guess can
            # garble a title or have a value refused, but cannot change a number.
            return data.decode("cp1252", errors="replace")
        line = data[: error.start].decode(encoding, errors="replace").count("\n") + 1
        raise ValueError(
            f"{path}, line {line}: this is not valid {encoding}; save the file again in UTF-8"
        ) from None
