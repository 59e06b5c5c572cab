"""Finds the encoding of text, and reads a file as blocks of whole lines."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import replace

from svyduck.errors import SourceError
from svyduck.expressions.scope import Traits
from svyduck.sources.formats.data_file import DataFile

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


def find_encoding(
    file: DataFile, given: str | None, cautions: list[str], declared: str | None = None
) -> str:
    """`declared` is a codebook's, which the file may have lost by being saved again."""
    with file.open() as opened:
        head = opened.read(4096)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if marked and given and not codecs.lookup(given).name.startswith(marked):
        raise SourceError(f"{file} is marked as {marked}, but encoding={given!r}. Leave that out.")
    if known := marked or given:
        return codecs.lookup(known).name
    for name, start in (("utf-16-le", 1), ("utf-16-be", 0)):
        if head[start::2].count(0) > len(head) / 4:
            return name
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for block in _raw_blocks(file):
            decoder.decode(block)
    except UnicodeDecodeError:
        return declared if declared and declared != "utf-8" else _code_page(file, cautions)
    return "utf-8"


def _raw_blocks(file: DataFile) -> Iterator[bytes]:
    with file.open() as opened:
        yield from iter(lambda: opened.read(BLOCK), b"")


def _code_page(file: DataFile, cautions: list[str]) -> str:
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


def text_blocks(file: DataFile, encoding: str) -> Iterator[str]:
    with file.open() as stored, io.TextIOWrapper(stored, encoding) as opened:
        try:
            block = (opened.read(BLOCK) + opened.readline(BLOCK)).lstrip("\ufeff")
            while block:
                if "\0" in block:
                    raise SourceError(
                        f"{file} is not text. Check its extension, or give encoding=."
                    )
                following = opened.read(BLOCK) + opened.readline(BLOCK)
                # DOS ended a file with Ctrl-Z.
                yield block if following else block.rstrip("\x1a").removesuffix("\n") + "\n"
                block = following
        except UnicodeError as error:
            raise SourceError(
                f"{file} is cut short, or is not {encoding} ({error}). "
                "Save it again, or give another encoding= in sd.read."
            ) from None


class TextDecoder:
    """Decodes the values of one variable in a binary file, which come as if they were Latin-1.

    Unless an encoding is given, the first value that is not ASCII decides it.
    """

    def __init__(self, file: DataFile, name: str, given: str | None) -> None:
        self._file, self._name, self._given = file, name, given
        self._encoding = given
        self.traits = Traits()

    def __call__(self, text: str) -> str:
        if text.isascii():
            return text
        raw = text.encode("latin-1")
        # SAS and SPSS cut text at a number of bytes, which may be within a letter.
        is_utf8 = re.search(_UTF8_LETTER, raw) is not None or _decodes(raw, "utf-8")
        self._encoding = self._encoding or ("utf-8" if is_utf8 else "cp1252")
        is_guessed = self._given is None and self._encoding == "cp1252"
        try:
            decoded = codecs.getincrementaldecoder(self._encoding)().decode(raw)
        except UnicodeError:
            return self._refuse(text)
        if is_guessed and (is_utf8 or re.search(_NOT_WESTERN + rb"|[\x80-\xff]{4}", raw)):
            return self._refuse(text)
        if is_guessed and not self.traits.caution:
            caution = (
                f"In {self._file}, {self._name!r} is not UTF-8, so it was read as Windows-1252, "
                f"which gives {decoded!r}. To confirm or change that, give "
                "sd.read(path, encoding='cp1252')."
            )
            self.traits = replace(self.traits, caution=caution)
        return decoded

    def _refuse(self, text: str) -> str:
        known = self._given or "UTF-8 throughout, nor Western European text"
        fault = (
            f"In {self._file}, {self._name!r} is not {known}: it has {text[:40]!r}. "
            "Give its code page, as in sd.read(path, encoding='cp1251')."
        )
        self.traits = replace(self.traits, fault=fault)
        return text


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except UnicodeError:
        return False
    return True
