"""Access to a file's bytes, with decompression, and their division into blocks of whole lines."""

import codecs
import io
import os
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import IO

# The magic bytes of each compression format, and the module that reads it.
_PACKED = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY&SY": "bz2", rb"\xfd7zXZ\x00": "lzma"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip
_LONGEST_CELL = 1000  # the most lines by which a block is extended to close a quoted cell
_LONGEST_LINE = 1 << 23  # bytes, which is some 400,000 columns


class Source:
    """The bytes of a file, an archive member or standard input, which can be read repeatedly.

    Compressed data are decompressed. Data from a pipe are kept in memory so they can be reread.
    """

    def __init__(self, path: str, content: bytes | None = None) -> None:
        self.path, self.content = path, content
        self.name = "standard input" if path == "-" else path
        if content is None and path == "-":
            if sys.stdin is None:
                raise ValueError("standard input is closed")
            self.content = sys.stdin.buffer.read()
        elif content is None and not os.path.isfile(path):
            with open(path, "rb") as file:
                self.content = file.read()
        self.packing: str | None = None
        self.member: str | None = None  # the member to read, if the file is a zip archive
        head = self.head(10)
        self.packing = next((m for magic, m in _PACKED.items() if re.match(magic, head)), None)

    @property
    def is_plain_file(self) -> bool:
        return self.content is None and self.packing is None and self.member is None

    @contextmanager
    def opened(self) -> Iterator[IO[bytes]]:
        with ExitStack() as stack:
            file: IO[bytes] = io.BytesIO(self.content or b"")
            if self.content is None:
                file = stack.enter_context(open(self.path, "rb"))
            errors: list[type[Exception]] = [EOFError, OSError, zlib.error]
            try:
                if self.packing is not None:
                    module = import_module(self.packing)
                    errors.append(getattr(module, "LZMAError", EOFError))
                    file = stack.enter_context(module.open(file))
                if self.member is not None:
                    module = import_module("zipfile")
                    errors += [module.BadZipFile, RuntimeError]  # RuntimeError: it has a password
                    archive = stack.enter_context(module.ZipFile(file))
                    file = stack.enter_context(archive.open(self.member))
                yield file
            except tuple(errors) as error:
                if self.packing is None and self.member is None:
                    raise
                raise ValueError(f"{self.name} is damaged or cut short: {error}") from None

    def head(self, size: int) -> bytes:
        """Return the first `size` bytes, or all of them if `size` is -1."""
        with self.opened() as file:
            return file.read(size)


class Lines:
    """The text of a source, as blocks of bytes in an ASCII-compatible encoding.

    Ordinary files pass through undecoded, since decoding would take as long as parsing.
    """

    def __init__(self, source: Source, encoding: str | None) -> None:
        self.source, head = source, source.head(1 << 16)
        self.encoding = encoding or _wide_encoding(head)
        if self.encoding is None and b"\0" in head:
            raise ValueError(
                f"{source.name} is not a text file, nor .npy, .npz, Parquet, xlsx or zip"
            )
        try:
            b"a".decode(self.encoding or "ascii", "ignore")
        except LookupError:
            raise ValueError(f"the encoding {encoding!r} is unknown") from None
        self.has_bare_returns = re.search(rb"\r[^\n]", head) is not None

    def blocks(self, size: int) -> Iterator[bytes]:
        """Yield blocks of about `size` bytes that end at a line end, outside any quoted cell."""
        with self.source.opened() as file:
            read, read_line = file.read, file.readline
            if self.encoding is not None or self.has_bare_returns:
                # Latin-1 preserves every byte through decoding and encoding.
                text = io.TextIOWrapper(file, self.encoding or "latin-1")
                code = "utf-8" if self.encoding else "latin-1"

                def read(size: int = -1, /) -> bytes:
                    return text.read(size).encode(code)

                def read_line(size: int = -1, /) -> bytes:
                    return text.readline(size).encode(code)

            try:
                block = read(size).removeprefix(codecs.BOM_UTF8)
                while block:
                    pieces = [block, read_line(_LONGEST_LINE)]
                    if len(block) - block.rfind(b"\n") + len(pieces[1]) > _LONGEST_LINE:
                        raise ValueError(
                            f"{self.source.name} has a line of over {_LONGEST_LINE >> 20} MB, "
                            "which is the most that a row may take"
                        )
                    quotes = sum(piece.count(b'"') for piece in pieces if b'"' in piece)
                    while quotes % 2 and pieces[-1].endswith(b"\n") and len(pieces) < _LONGEST_CELL:
                        pieces.append(read_line(_LONGEST_LINE))
                        quotes += pieces[-1].count(b'"')
                    yield b"".join(pieces)
                    block = read(size)
            except UnicodeError as error:
                raise ValueError(f"{self.source.name} is not in {self.encoding}: {error}") from None


def _wide_encoding(head: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 from a byte order mark or a pattern of zero bytes, or return None."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding, high, low in [("utf-16-le", 1, 0), ("utf-16-be", 0, 1)]:
        is_text = re.search(rb"[\x01-\x08]", head[low::2]) is None
        if is_text and head[high::2].count(0) > 0.3 * len(head) > 20 * head[low::2].count(0):
            return encoding
    return None


def is_utf8(block: bytes) -> bool:
    try:
        block.decode("utf-8")
    except UnicodeDecodeError:
        return False
    return True


def decoded(block: bytes) -> str:
    """Decode a block as UTF-8, or else as Windows-1252, and normalise its line ends.

    The five bytes that Windows-1252 leaves undefined become distinct escapes, since other code
    pages use them.
    """
    try:
        text = block.decode("utf-8")
    except UnicodeDecodeError:
        text = block.decode("cp1252", "backslashreplace")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
