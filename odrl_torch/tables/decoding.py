"""From a file's bytes to its text: compression and character encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from odrl_torch.errors import DataWarning, InputError, warn
from odrl_torch.memory import MAX_LINE_BYTES

_BLOCK = 2**22  # characters: enough to hide the cost of starting a parser on each block
_COMPRESSED: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\0": lzma.open}
_MARKS = {  # UTF-32 first, since its mark begins with UTF-16's
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
# A letter in UTF-8, a run of bytes as in Cyrillic or Chinese, or a byte that Windows-1252 lacks.
_NOT_WESTERN = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
ENCODING_REMEDY = "Save it as UTF-8, or name its encoding with --encoding (such as cp1252, cp1251 or gbk)."


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if they are compressed."""
    with path.open("rb") as file:
        openers = [opener for magic, opener in _COMPRESSED.items() if file.peek().startswith(magic)]
        try:
            yield openers[0](file) if openers else file
        except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile) as error:
            raise InputError(f"{path} is truncated or damaged, and cannot be unpacked: {error}.") from error


def read_lines(
    path: Path, encoding: str | None = None, remedy: str = ENCODING_REMEDY, *, first: int = 1
) -> Generator[str, None, None]:
    """The file's lines, in blocks: the ``first`` few as one string, and then many at a time.

    Without ``encoding``, a byte-order mark decides. Text without one is UTF-8, unless its first letters
    outside ASCII are not UTF-8 and could be Windows-1252.
    """
    with open_bytes(path) as file:
        start = file.read(2**20)
        file.seek(0)
        encoding = encoding or _marked_encoding(start)
        # Looking for lines that end in a bare CR is slow.
        newline = "\n" if b"\r" not in start.replace(b"\r\n", b"")[:-1] and b"\n" in start else ""
        # Latin-1 keeps the bytes, so that the choice can wait for the first line that needs it.
        text = io.TextIOWrapper(file, check_encoding(encoding or "latin-1"), newline=newline)
        guess, offset = None, 0
        try:
            block = "".join(text.readline(MAX_LINE_BYTES) for _ in range(first))
            while block:
                if len(block) >= MAX_LINE_BYTES and max(map(len, block.splitlines())) >= MAX_LINE_BYTES:
                    where = _line_at(path, file.tell() - MAX_LINE_BYTES // 2)
                    raise InputError(f"{where} is longer than the limit of {MAX_LINE_BYTES >> 20} MiB.")
                end = offset + len(block)
                if encoding is None and not block.isascii():
                    block, guess = _decode(block.encode("latin-1"), guess, start, path, offset, remedy)
                yield block.replace("\ufeff", "")
                block, offset = text.read(_BLOCK) + text.readline(MAX_LINE_BYTES), end
        except UnicodeError as error:
            unread = len(error.object) - error.start if isinstance(error, UnicodeDecodeError) else file.tell()
            where = _line_at(path, file.tell() - unread)
            raise InputError(f"{where} is not {encoding} text. {remedy}") from error


def check_encoding(encoding: str) -> str:
    """The name, unless it is not that of a character encoding."""
    try:
        "a".encode(encoding)
    except LookupError as error:
        raise InputError(f"--encoding must be a name such as cp1252, but got {encoding!r}.") from error
    return encoding


def guess_text(data: bytes, path: Path) -> str:
    """One cell of a file that does not state its encoding: UTF-8 if it can be, and otherwise Windows-1252."""
    with suppress(UnicodeError):
        return data.decode("utf-8")
    if not _NOT_WESTERN.search(data):
        return data.decode("cp1252")
    warn(
        f"{path} does not state its encoding, and some text was read as {data[:40].decode('latin-1')!r}. "
        f"{ENCODING_REMEDY}",
        DataWarning,
        topic=f"encoding of {path}",
        saved="The file's encoding could not be detected, so some labels may be misspelt.",
    )
    return data.decode("latin-1")


def _line_at(path: Path, offset: int) -> str:
    with open_bytes(path) as file:
        blocks = (file.read(min(_BLOCK, offset - done)) for done in range(0, offset, _BLOCK))
        breaks = sum(block.count(b"\n") or block.count(b"\r") for block in blocks)
    return f"Line {breaks + 1} of {path}"


def _marked_encoding(start: bytes) -> str | None:
    for encoding, marks in _MARKS.items():
        if start.startswith(marks):
            return encoding
    even, odd = start[:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return None


def _decode(
    block: bytes, guess: str | None, start: bytes, path: Path, offset: int, remedy: str
) -> tuple[str, str]:
    """Unmarked lines, from byte ``offset`` on, and the encoding that the rest of the file must share."""
    foreign = _NOT_WESTERN.search(block) if guess == "cp1252" else None
    position = foreign.start() if foreign else 0
    if guess != "cp1252":
        try:
            return block.decode("utf-8"), "utf-8"
        except UnicodeDecodeError as error:
            position, foreign = error.start, _NOT_WESTERN.search(block + b"\n" + start)
    if foreign or guess == "utf-8":
        where = _line_at(path, offset + position)
        raise InputError(f"{where} mixes encodings, or is in one that cannot be detected. {remedy}")
    text = block.decode("cp1252")
    if guess is None:
        word = re.findall(r"\w*[^\0-\x7f]\w*", text[max(0, position - 40) : position + 40])[0]
        where = _line_at(path, offset + position)
        message = f"{where} is not UTF-8, and was read as Windows-1252, giving {word!r}. Check that word."
        saved = "The file was not UTF-8, and was read as Windows-1252."
        warn(f"{message} {remedy}", DataWarning, topic=f"encoding of {path}", saved=saved)
    return text, "cp1252"
