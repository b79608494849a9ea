"""A text file, in any compression, encoding and line ends, as UTF-8 lines.

charset-normalizer is not used: it takes short Western European text for other code pages, which
would change levels with no warning.
"""

from __future__ import annotations

import codecs
import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from typing import IO, Any

from ssinference.errors import DataError, import_extra, listing
from ssinference.io.readers import limits
from ssinference.io.readers.base import damaged

CHUNK_BYTES = 4 << 20

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
# Western text has accents here and there; other scripts have whole words of such bytes.
_OTHER_SCRIPT = re.compile(
    rb"[\xb0-\xff][\xa1-\xff]{3}|(?:[\x81-\x9f][\x40-\xfc]){3}"
    # A whole cell of one or two characters, such as a word for yes or for female.
    rb'|[\x81-\x9f\xb0-\xff](?<![^\n\t,;|"].)'
    rb'(?:[\xa1-\xff]{1,2}|[\x40-\xfc][\x81-\x9f\xe0-\xea][\x80-\xfc])(?![^\n\t,;|"])'
)
_SURELY_UTF8 = re.compile(rb"\xc3[\x80-\xbf]|\xe2\x80[\x80-\xbf]")


def utf8_chunks(path: str, encoding: str | None, where: str, size: int = 0) -> Generator[bytes]:
    r"""Yield a file in runs of whole lines, each ended by \n."""
    size = size or CHUNK_BYTES
    try:
        with ExitStack() as stack:
            file = _decompressed(stack.enter_context(open(path, "rb")), stack, where)
            opening = file.read(size)
            later = iter(lambda: file.read(size), b"")
            chunks: Iterator[bytes] = itertools.chain([opening], later)
            encoding = _marked_encoding(opening) or encoding
            if encoding:
                chunks = _whole_lines(_transcoded(chunks, encoding, where), where)
            else:
                chunks = _utf8_or_western(_whole_lines(chunks, where), where)
            for number, chunk in enumerate(chunks):
                if b"\0" in chunk:
                    raise _not_text(where)
                if len(chunk) > limits.BLANK_BYTES and chunk.isspace():
                    raise DataError(
                        f"There are over {limits.BLANK_BYTES >> 20} MB of empty lines together in "
                        f"{where}, which is the limit. Remove them, or export the file again."
                    )
                yield chunk.removeprefix(codecs.BOM_UTF8) if number == 0 else chunk
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, _lzma_error()) as error:
        raise damaged(where, error) from error


def _lzma_error() -> type[Exception]:
    try:
        from lzma import LZMAError
    except ImportError:  # some builds of Python have none
        return OSError
    return LZMAError


def _decompressed(file: Any, stack: ExitStack, where: str) -> IO[bytes]:
    magic = file.peek(10)[:10]
    if magic.startswith(b"\x1f\x8b"):
        import gzip

        file = gzip.open(file)  # noqa: SIM115
    elif re.match(rb"BZh\d1AY&SY", magic):
        import bz2

        file = bz2.open(file)  # noqa: SIM115
    elif magic.startswith(b"\xfd7zXZ"):
        import lzma

        file = lzma.open(file)  # noqa: SIM115
    elif magic.startswith(b"\x28\xb5\x2f\xfd"):
        arrow = import_extra("pyarrow", "arrow", "Reading a Zstandard file")
        file = io.BufferedReader(arrow.CompressedInputStream(file, "zstd"))
    elif magic.startswith(b"PK\x03\x04"):
        file = _only_member(file, stack, where)
    return stack.enter_context(file)


def _only_member(file: IO[bytes], stack: ExitStack, where: str) -> IO[bytes]:
    try:
        archive = stack.enter_context(zipfile.ZipFile(file))
        names = [name for name in archive.namelist() if not re.search(r"^__MACOSX|/$", name)]
        if len(names) == 1:
            return archive.open(names[0])
    except (RuntimeError, ValueError) as error:  # a password, or a method that Python lacks
        raise damaged(where, error) from error
    raise DataError(
        f"The archive of {where} holds {listing(names) or 'nothing'}, not one file. "
        "Unpack it first."
    )


def _marked_encoding(opening: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if opening.startswith(mark):
            return encoding
    # UTF-16 with no mark: every other byte of Latin text is zero.
    sample = opening[:400]
    even_zeros = sample[::2].count(0)
    odd_zeros = sample[1::2].count(0)
    fewer, more = sorted([even_zeros, odd_zeros])
    if more > len(sample) / 4 and fewer <= more / 20:
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _transcoded(chunks: Iterator[bytes], encoding: str, where: str) -> Iterator[bytes]:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for chunk in chunks:
            yield decoder.decode(chunk).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise DataError(
            f"Cannot read {where} as {encoding} ({error}). Name another encoding with "
            "encoding=, or export the file again if it is cut short or damaged."
        ) from error


def _whole_lines(chunks: Iterator[bytes], where: str) -> Iterator[bytes]:
    held: list[bytes] = []
    size = 0
    for chunk in chunks:
        # A last \r waits, as it may be half of \r\n.
        end = chunk.rfind(b"\n") + 1 or chunk.rfind(b"\r", 0, -1) + 1
        if end:
            yield _unix_ends(b"".join([*held, memoryview(chunk)[:end]]))
            held = []
            size = 0
        held.append(chunk[end:])
        size += len(held[-1])
        if size > limits.LINE_BYTES:
            raise DataError(
                f"A line of {where} is too long: the limit is {limits.LINE_BYTES >> 20} MB. It "
                f"begins {b''.join(held[:2])[:30]!r}. Check that the file has a row on each line."
            )
    if rest := b"".join(held).removesuffix(b"\x1a"):  # DOS's end of file
        yield _unix_ends(rest + b"\n")


def _unix_ends(lines: bytes) -> bytes:
    return lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in lines else lines


def _utf8_or_western(chunks: Iterator[bytes], where: str) -> Iterator[bytes]:
    """Let the first bytes beyond ASCII, wherever they are, decide between UTF-8 and cp1252."""
    encoding = None
    for chunk in chunks:
        if chunk.isascii():
            yield chunk
            continue
        try:
            chunk.decode()
        except UnicodeDecodeError as error:
            if encoding == "utf-8":
                raise _unknown_encoding(chunk, error.start, where) from None
            encoding = "cp1252"
        encoding = encoding or "utf-8"
        if encoding == "cp1252":
            if odd := _OTHER_SCRIPT.search(chunk) or _SURELY_UTF8.search(chunk):
                raise _unknown_encoding(chunk, odd.start(), where)
            try:
                chunk = chunk.decode("cp1252").encode()
            except UnicodeDecodeError as error:
                raise _unknown_encoding(chunk, error.start, where) from None
        yield chunk


def _unknown_encoding(chunk: bytes, at: int, where: str) -> DataError:
    if b"\0" in chunk:
        return _not_text(where)
    return DataError(
        f"The text of {where} is neither all UTF-8 nor all Windows-1252, near "
        f"{chunk[max(at - 12, 0) : at + 12]!r}. Name its encoding, as in "
        'encoding="cp1251" or encoding="shift_jis", or save it as UTF-8.'
    )


def _not_text(where: str) -> DataError:
    return DataError(
        f"Cannot read {where}: it holds NUL bytes, so it is damaged or is not a CSV, JSON Lines, "
        "Parquet, Feather, Excel, Stata, SPSS or SAS file. Export it again in one of those formats."
    )
