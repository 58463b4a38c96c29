"""Any text file as UTF-8."""

import codecs
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from uuid import uuid4

from pipeline.console import log
from pipeline.readers import size_caps
from pipeline.readers.formats.archives import first_bytes
from schemas.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman", "cp932", "gbk", "cp949")
_WESTERN = set("áàâãäçéèêëíìîïñóòôõöúùûüßœåæøºª°²³µ€£·–—‘’“”«»´¿¡\xa0")
_SAMPLE_BYTES = 2**16
_BYTES_PER_CONTROL = 50  # Judgement: a file with a control character in fewer bytes than this is binary
# Latin text in UTF-16 has a zero in every other byte, and hardly any in the rest. Judgement: shares of all bytes.
_WIDE_ZERO_SHARE = 0.25
_WIDE_STRAY_ZERO_SHARE = 0.05
_SOUND_PER_BROKEN = 3  # Judgement: other code pages seldom give valid UTF-8 letters by chance
_WESTERN_SHARE = 0.8  # Judgement: of the letters outside ASCII, for text to be taken as Windows-1252


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """A stray byte in UTF-8 comes from a line that was pasted or appended on Windows."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("dmatwin-western", _as_western)


def as_utf8(path: Path, label: str, scratch: Path, expected: Collection[str]) -> tuple[Path, str]:
    """The file itself or a UTF-8 copy, and the name of its encoding. `expected` words help to tell code pages apart."""
    start = first_bytes(path, _SAMPLE_BYTES)
    encoding = _wide_encoding(start)
    if encoding is None:
        is_binary = len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / _BYTES_PER_CONTROL
        if is_binary or start.startswith(b"%PDF"):
            raise InputError(f"{label} is not a table. Export it as CSV, xlsx, JSON or Parquet.")
        foreign, has_padding = _scan(path)
        if not foreign and not has_padding:
            return path, "UTF-8"
        encoding = _code_page(foreign, expected, label) if foreign else "utf-8"
    copy = scratch / f"text{uuid4().hex}"
    decoder = codecs.getincrementaldecoder(encoding)("dmatwin-western" if encoding == "utf-8" else "replace")
    with copy.open("wb") as out:
        for block in blocks(path):
            out.write(decoder.decode(block).replace("\0", "").replace("\x1a", "").encode())
        out.write(decoder.decode(b"", final=True).encode())
    return copy, encoding.upper().replace("CP125", "Windows-125")


def opening_text(start: bytes) -> str:
    """A file's first bytes as text, well enough to tell its format."""
    return start.decode(_wide_encoding(start) or "utf-8-sig", "ignore").lstrip()


def blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as stream:
        while block := stream.read(size_caps.MAX_LINE_BYTES):
            yield block


def check_line_length(path: Path, label: str) -> None:
    """A line within one block is short enough, so only those that cross blocks are measured."""
    carried = 0
    for block in blocks(path):
        end = re.search(rb"[\r\n]", block)
        if carried + (end.start() if end else len(block)) > size_caps.MAX_LINE_BYTES:
            raise InputError(
                f"{label} has a line over the size cap of {size_caps.size_text(size_caps.MAX_LINE_BYTES)}. "
                "Export it with a line for each row."
            )
        last_feed = block.rfind(b"\n")
        last_end = max(last_feed, block.rfind(b"\r", last_feed + 1))
        carried = len(block) - 1 - last_end if end else carried + len(block)


def _wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, by the byte-order mark or by where the zeros fall. None for any other text."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > _WIDE_ZERO_SHARE * len(start) and min(even, odd) < _WIDE_STRAY_ZERO_SHARE * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _scan(path: Path) -> tuple[bytes, bool]:
    """Text around the first byte that is not UTF-8, and whether NUL or end-of-file marks pad the file."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    has_padding = False
    for block in blocks(path):
        has_padding = has_padding or b"\0" in block or b"\x1a" in block
        if not block.isascii() or decoder.getstate()[0]:
            try:
                decoder.decode(block)
            except UnicodeDecodeError as error:
                return error.object[max(0, error.start - _SAMPLE_BYTES) : error.start + _SAMPLE_BYTES], has_padding
    return decoder.getstate()[0], has_padding


def _code_page(sample: bytes, expected: Collection[str], label: str) -> str:
    """The code page in which expected words appear, else Windows-1252 if it gives Western letters, else a guess."""
    as_utf = sample.decode("utf-8", "replace")
    broken = as_utf.count("\ufffd")
    sound = len(re.findall(r"[^\x00-\x7f]", as_utf)) - broken
    if sample.startswith(codecs.BOM_UTF8) or sound > _SOUND_PER_BROKEN * broken:
        return "utf-8"  # with a stray byte
    decoded = {page: sample.decode(page, "replace").lower() for page in _CODE_PAGES}
    words = [word.lower() for word in expected if not word.isascii()]
    found = {page: sum(word in text for word in words) for page, text in decoded.items()}
    if any(found.values()):
        return max(found, key=lambda page: found[page])
    letters = re.findall(r"[^\x00-\x7f]", decoded["cp1252"])
    is_latin = not re.search(r"[^\x00-\x7f]{4}", decoded["cp1252"])  # Western words have no four accents in a row
    if is_latin and sum(letter in _WESTERN for letter in letters) >= _WESTERN_SHARE * len(letters):
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    best = from_bytes(lines, cp_isolation=list(_CODE_PAGES)).best()
    guess = best.encoding if best else "cp1252"
    log.warning("%s: its encoding is guessed to be %s. If names come out wrong, save it as UTF-8.", label, guess)
    return guess
