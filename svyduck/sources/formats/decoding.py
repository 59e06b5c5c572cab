"""Reads a text file in any encoding, as blocks of whole lines that end in a line feed."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

from svyduck.errors import SourceError
from svyduck.sources.formats.identify import open_bytes

BLOCK = 1 << 21
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_UTF8_LETTER = rb"[\xc3-\xc5][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]"
# Western languages never have so many accented letters in a row.
_NOT_WESTERN = rb"[\xc0-\xff]{4}|[\x81\x8d\x8f\x90\x9d]"


def find_encoding(file: Path, given: str | None, cautions: list[str]) -> str:
    with open_bytes(file) as opened:
        head = opened.read(4096)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if marked and given and not codecs.lookup(given).name.startswith(marked):
        raise SourceError(f"{file} is marked as {marked}, but encoding={given!r}. Leave that out.")
    if known := marked or given:
        return known
    for name, start in (("utf-16-le", 1), ("utf-16-be", 0)):
        if head[start::2].count(0) > len(head) / 4:
            return name
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in _raw_blocks(file):
            decoder.decode(block)
    except UnicodeDecodeError:
        return _code_page(file, cautions)
    return "utf-8"


def _raw_blocks(file: Path) -> Iterator[bytes]:
    with open_bytes(file) as opened:
        yield from iter(lambda: opened.read(BLOCK), b"")


def _code_page(file: Path, cautions: list[str]) -> str:
    example = ""
    for block in _raw_blocks(file):
        if block.isascii():
            continue
        odd = re.search(_UTF8_LETTER + b"|" + _NOT_WESTERN, block)
        if odd or not example:
            at = (odd or next(re.finditer(rb"[\x80-\xff]", block))).start()
            before, after = (
                re.split(rb"[\r\n,;\t]", b) for b in (block[:at][-15:], block[at : at + 15])
            )
            example = (before[-1] + after[0]).decode("cp1252", "replace")
        if odd:
            raise SourceError(
                f"{file} is neither UTF-8 throughout nor Western European text: it has "
                f"{example!r}. Give its code page, as in sd.read(path, encoding='cp1251')."
            )
    cautions.append(
        f"{file} is not UTF-8, so it was read as Windows-1252, which gives {example!r}. "
        "To confirm or change that, give sd.read(path, encoding='cp1252')."
    )
    return "cp1252"


def text_blocks(file: Path, encoding: str) -> Iterator[str]:
    with io.TextIOWrapper(open_bytes(file), encoding) as opened:
        try:
            block = (opened.read(BLOCK) + opened.readline(BLOCK)).lstrip("\ufeff")
            while block:
                if "\0" in block:
                    raise SourceError(
                        f"{file} is not text. Check its extension, or give encoding=."
                    )
                following = opened.read(BLOCK) + opened.readline(BLOCK)
                # DOS ended a file with Ctrl-Z.
                yield block if following else block.rstrip("\x1a") + "\n"
                block = following
        except UnicodeError as error:
            raise SourceError(
                f"{file} is cut short, or is not {encoding} ({error}). "
                "Save it again, or give another encoding= in sd.read."
            ) from None
