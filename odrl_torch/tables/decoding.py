"""From a file's bytes to its text: compression and character encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from odrl_torch.data.limits import MAX_LINE_BYTES
from odrl_torch.errors import InputError, warn

_BLOCK = 2**20
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\0": lzma.open}
_MARKS = {  # UTF-32 first, since its mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UTF8_LETTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}")
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_REMEDY = "Save it as UTF-8, or name its encoding with --encoding (such as cp1252, cp1251, gbk or shift_jis)."


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if they are compressed."""
    with path.open("rb") as file:
        start = file.read(8)
        file.seek(0)
        unpack = next((opener for magic, opener in _COMPRESSED.items() if start.startswith(magic)), None)
        try:
            yield file if unpack is None else unpack(file)
        except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is truncated or damaged, and cannot be unpacked: {error}.") from error


def read_lines(path: Path, encoding: str | None = None, remedy: str = _REMEDY) -> Generator[str, None, None]:
    """The file's lines, with their endings.

    Without ``encoding``, a byte-order mark decides. Text without one is UTF-8, unless its first letters
    outside ASCII are not UTF-8 and could be Windows-1252.
    """
    with open_bytes(path) as file:
        start = file.read(_BLOCK)
        file.seek(0)
        encoding = _checked(encoding) or _marked_encoding(start)
        # Latin-1 keeps the bytes, so that the choice can wait for the first line that needs it.
        text = io.TextIOWrapper(file, encoding or "latin-1", newline="")
        guess, number = None, 0
        try:
            while line := text.readline(MAX_LINE_BYTES):
                number += 1
                if len(line) == MAX_LINE_BYTES:
                    raise InputError(
                        f"Line {number} of {path} is over the limit of {MAX_LINE_BYTES >> 20} MiB."
                    )
                if encoding is None and not line.isascii():
                    line, guess = _decode(
                        line.encode("latin-1"), guess, start, f"Line {number} of {path}", remedy
                    )
                yield line.lstrip("\ufeff")
        except UnicodeError as error:
            raise InputError(
                f"{path} is not {encoding} text, from line {number + 1} or later. {remedy}"
            ) from error


def _checked(encoding: str | None) -> str | None:
    try:
        "a".encode(encoding or "ascii")
    except LookupError as error:
        raise InputError(f"encoding must be a name such as utf-8 or cp1252, but got {encoding!r}.") from error
    return encoding


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None


def _decode(line: bytes, guess: str | None, start: bytes, where: str, remedy: str) -> tuple[str, str]:
    """A line of unmarked text, and the encoding that the rest of the file must share."""
    if guess != "cp1252":
        try:
            return line.decode("utf-8"), "utf-8"
        except UnicodeDecodeError:
            pass
    evidence = line if guess else line + b"\n" + start
    if guess == "utf-8" or _UTF8_LETTER.search(evidence) or _NOT_WESTERN.search(evidence):
        raise InputError(
            f"{where} mixes encodings, or is in one that cannot be told from its bytes. {remedy}"
        )
    if guess is None:
        word = re.findall(r"\w*[^\0-\x7f]\w*", line.decode("cp1252"))[0]
        message = (
            f"{where} is not UTF-8, and was read as Windows-1252, giving {word!r}. Is that wrong? {remedy}"
        )
        warn(message)
    return line.decode("cp1252"), "cp1252"
