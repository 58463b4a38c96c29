"""The text of an EPANET input file, made safe to hand to EPANET."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from twin.hydraulics.errors import ModelError

MAX_MODEL_BYTES = 256 * 2**20
# EPANET reads 1,024 characters of a line, and crashes in reporting a much longer word than an id.
MAX_LINE, MAX_WORD = 1000, 100

_WORD = re.compile(r'[^\s;"]+', re.ASCII)
_ALIAS = re.compile(r"~u(\d+)~")
_HEADING = re.compile(r"^[ \t]*\[(\w+)\].*$", re.MULTILINE)
# A model may name files for EPANET to read or write. None of them bears on our results.
_FILE_OPTIONS = {"OPTIONS": r"(HYDR\w*|MAP)", "REPORT": "FILE"}


@dataclass(frozen=True)
class ModelText:
    """A model as plain ASCII, line for line.

    EPANET cuts names at 31 bytes, even inside a character, which crashes its Python binding. So each word with a
    letter outside ASCII is given an alias, and `restore` puts the words back.
    """

    name: str  # of the file, for messages
    ascii: str
    words: tuple[str, ...] = ()

    @cached_property
    def _sections(self) -> list[tuple[str, int, int]]:
        return sections(self.ascii)

    def restore(self, text: str) -> str:
        if not self.words:
            return text
        return _ALIAS.sub(lambda alias: self.words[int(alias[1])], text)

    def rows(self, section: str) -> Iterator[list[str]]:
        """The fields of each line of a section."""
        for name, start, end in self._sections:
            if name == section:
                yield from filter(None, (line.partition(";")[0].split() for line in self.ascii[start:end].split("\n")))

    def explain(self, report: str) -> str:
        """EPANET's errors from its report, each with its line of the file."""
        lines = [" ".join(line.split()) for line in self.ascii.split("\n")]
        told = [" ".join(line.split()) for line in report.split("\n")]
        found: list[str] = []
        for error, quoted in zip(told, [*told[1:], ""], strict=True):
            if not re.match(r"(Input )?Error \d+", error) or error.startswith("Error 200"):
                continue
            error = re.sub(r"^(Error \d+: )\1", r"\1", error)
            if number := self._line_of(error, quoted, lines):
                found.append(f"{self.name}, line {number}: {error.rstrip(':')}: {lines[number - 1][:120]}")
            else:
                found.append(f"{self.name}: {error}")
            if len(found) == 5:
                break
        return self.restore("\n".join(dict.fromkeys(found)))

    def _line_of(self, error: str, quoted: str, lines: list[str]) -> int | None:
        if error.endswith(":"):
            named = re.search(r"\[(\w+)\] section", error)
            numbers = [n for n in self._numbers(named[1] if named else None) if quoted and lines[n] == quoted]
            if numbers:
                return numbers[-1 if "duplicate" in error else 0] + 1
            return None
        # Errors found after reading end with the id of the element at fault.
        kinds = {"pump": "PUMPS", "tank": "TANKS", "curve": "CURVES", "node": "JUNCTIONS"}
        element = error.split()[-1]
        for section in (section for word, section in kinds.items() if word in error):
            for number in self._numbers(section):
                if lines[number].split(" ")[0] == element:
                    return number + 1
        return None

    def _numbers(self, section: str | None) -> Iterator[int]:
        for name, start, end in self._sections:
            if section in (None, name):
                first = self.ascii.count("\n", 0, start)
                yield from range(first, first + self.ascii.count("\n", start, end) + 1)


def sections(text: str) -> list[tuple[str, int, int]]:
    """Each section's name, and where its body starts and ends."""
    headings = list(_HEADING.finditer(text))
    ends = [heading.start() for heading in headings[1:]] + [len(text)]
    return [(heading[1].upper(), heading.end(), end) for heading, end in zip(headings, ends, strict=False)]


def read_model_text(path: Path) -> ModelText:
    try:
        if path.stat().st_size > MAX_MODEL_BYTES:
            raise ModelError(f"{path} is over the limit of 256 MiB. Split the model by district.")
        raw = path.read_bytes()
    except OSError as error:
        raise ModelError(f"{path}: {error.strerror}. Name an EPANET .inp file.") from None
    return model_text(_decode(raw), str(path))


def model_text(text: str, name: str) -> ModelText:
    text = re.sub("\r\n?", "\n", text).replace("\0", "").replace("\x1a", "").replace("\xa0", " ")
    spans = sections(text)
    if not any(section == "JUNCTIONS" for section, _, _ in spans):
        raise ModelError(
            f"{name} has no [JUNCTIONS] section, so it is not an EPANET input file. "
            "In EPANET, save one with File > Export > Network."
        )
    for section, start, end in reversed(spans):
        if section in _FILE_OPTIONS:
            body = re.sub(rf"(?im)^[ \t]*{_FILE_OPTIONS[section]}[ \t].*$", "", text[start:end])
            text = text[:start] + body + text[end:]
    if text.isascii():
        return ModelText(name, _shortened(text, name))
    words: dict[str, int] = {}

    def alias(word: re.Match[str]) -> str:
        plain = word[0].isascii() and not _ALIAS.search(word[0])
        return word[0] if plain else f"~u{words.setdefault(word[0], len(words))}~"

    aliased = _WORD.sub(alias, text)
    return ModelText(name, _shortened(aliased, name), tuple(words))


def _shortened(text: str, name: str) -> str:
    """The text with long comments and titles cut. Raises ModelError for data that are too long for EPANET."""
    lines, section = text.split("\n"), "TITLE"
    for number, line in enumerate(lines):
        if "[" in line and (heading := _HEADING.match(line)):
            section = heading[1].upper()
        if len(line) <= MAX_WORD:
            continue
        data, mark, comment = line.partition(";")
        words = [*data.split(), *data.split('"')[1::2]]
        data = " ".join(data.split())
        if section in ("TITLE", "LABELS", "BACKDROP"):
            data = data[:MAX_WORD]
        elif len(data) > MAX_LINE - MAX_WORD or max(map(len, words), default=0) > MAX_WORD:
            raise ModelError(f"{name}, line {number + 1}: the line or a word in it is too long for EPANET. Shorten it.")
        lines[number] = data + mark + comment[:MAX_WORD]
    return "\n".join(lines)


def _decode(raw: bytes) -> str:
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16", errors="replace")
    for encoding in ("utf-8-sig", "cp1252"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return raw.decode("latin-1")
