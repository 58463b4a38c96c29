"""The text of an EPANET input file, made safe to hand to EPANET."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from twin.hydraulics.errors import ModelError, RefusedLinesError
from twin.hydraulics.inp_syntax import FREE_TEXT, MAX_LINE, MOVED_FROM, Draft, at_lines, drop_reporting, fields_of, mend

MAX_MODEL_BYTES = 256 * 2**20
MAX_WORD = 100  # EPANET crashes in reporting a much longer word than an id
MAX_ERRORS_SHOWN = 5

_WORD = re.compile(r'[^\s;"]+', re.ASCII)
_ALIAS = re.compile(r"~u(\d+)~")
_HEADING = re.compile(r"^[ \t]*\[(\w+)\].*$", re.MULTILINE)
_QUOTED = re.compile(r'(?<!\S)"([^"]+)(?:"|$)')
# Older versions of EPANET pass over errors here, such as a tag of a pipe that has been deleted.
_NOT_HYDRAULIC = ("TAGS", "QUALITY", "SOURCES", "REACTIONS", "MIXING")
# Errors found after reading end with the id of the element at fault, which is in these sections.
_SECTIONS_BY_ERROR = {
    "225": ("TANKS",),
    "226": ("PUMPS",),
    "227": ("PUMPS",),
    "230": ("CURVES",),
    "231": ("CURVES",),
    "232": ("PATTERNS",),
    "234": ("JUNCTIONS", "RESERVOIRS", "TANKS"),
}


@dataclass(frozen=True)
class ModelText:
    """A model as plain ASCII, line for line.

    EPANET cuts names at 31 bytes, even inside a character, which crashes its Python binding, and it reads past the end
    of a line with a quoted id. So each word with a letter outside ASCII, and each quoted id with a space, is given an
    alias, and `restore` puts the words back.
    """

    name: str  # of the file, for messages
    ascii: str
    words: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # on how the file was read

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
                yield from filter(None, map(fields_of, self.ascii[start:end].split("\n")))

    def place(self, number: int) -> str:
        """The file and the user's line, for a line of `ascii` that counts from 0."""
        _, is_moved, origin = self._lines[number].partition(MOVED_FROM)
        return f"{self.name}, line {origin if is_moved else number + 1}"

    def numbered_rows(self, *wanted: str) -> Iterator[tuple[int, list[str]]]:
        for name, start, end in self._sections:
            if name in wanted:
                lines = enumerate(self.ascii[start:end].split("\n"), self.ascii.count("\n", 0, start))
                yield from ((number, fields) for number, line in lines if (fields := fields_of(line)))

    def without(self, numbers: tuple[int, ...]) -> "ModelText":
        """The model without the lines of a RefusedLinesError, and with a warning."""
        lines = list(self._lines)
        for number in numbers:
            lines[number] = ""
        remark = "EPANET 2.3 refuses this tag or setting of water quality, so it is left out."
        warning = at_lines(self.name, [number + 1 for number in numbers], remark)
        return replace(self, ascii="\n".join(lines), warnings=(*self.warnings, warning))

    def refusal(self, report: str, otherwise: str) -> ModelError:
        """EPANET's errors from its report, each with its line of the file."""
        errors = list(self._errors(report))
        spare = {number for number, _ in self.numbered_rows(*_NOT_HYDRAULIC)}
        spare |= {number for number, fields in self.numbered_rows("OPTIONS") if fields[0].upper().startswith("QUAL")}
        grave = [(error, numbers) for error, numbers in errors if not (numbers and spare.issuperset(numbers))]
        told = []
        for error, numbers in (grave or errors)[:MAX_ERRORS_SHOWN]:
            if numbers:
                line = " ".join(self._lines[numbers[0]].partition(MOVED_FROM)[0].split())
                told.append(f"{self.place(numbers[0])}: {error.rstrip(':.')}: {line[:120]}")
            else:
                told.append(f"{self.name}: {error}")
        reasons = self.restore("\n".join(dict.fromkeys(told))) or f"{self.name}: {otherwise}"
        message = f"{reasons}\nCorrect the model, and check that it runs in EPANET."
        if grave or not errors:
            return ModelError(message)
        refused = RefusedLinesError(message)
        refused.lines = tuple(sorted({number for _, numbers in errors for number in numbers}))
        return refused

    @cached_property
    def _lines(self) -> list[str]:
        return self.ascii.split("\n")

    def _errors(self, report: str) -> Iterator[tuple[str, list[int]]]:
        """Each error, with the lines that read as the one at fault. The likeliest comes first."""
        by_row: dict[tuple[str, ...], list[int]] = defaultdict(list)
        by_id: dict[tuple[str, str], int] = {}
        section = ""
        for number, fields in enumerate(map(fields_of, self._lines)):
            if fields and fields[0].startswith("["):
                section = fields[0].strip("[]").upper()
                by_row["", *fields].append(number)
            elif fields:
                by_row[section, *fields].append(number)
                by_id.setdefault((section, fields[0]), number)
        rule_starts = {row[-1]: n for n, row in self.numbered_rows("RULES") if row[0].upper() == "RULE"}
        told = [" ".join(line.split()) for line in report.split("\n")]
        for error, quoted in dict.fromkeys(zip(told, [*told[1:], ""], strict=True)):
            if not (code := re.match(r"(?:Input )?Error (\d+)", error)) or code[1] in ("200", "233"):
                continue
            error = re.sub(r"^(Error \d+: )\1", r"\1", error)
            if code[1] in _SECTIONS_BY_ERROR:
                keys = [(section, error.split()[-1]) for section in _SECTIONS_BY_ERROR[code[1]]]
                numbers = [by_id[key] for key in keys if key in by_id]
            elif code[1] == "299":
                error = "EPANET has no section of this name"
                numbers = by_row["", *fields_of(quoted)]
            elif rule := re.search(r"Rule (\S+):$", error):
                start = rule_starts.get(rule[1], 0)
                numbers = sorted(by_row["RULES", *fields_of(quoted)], key=lambda number: number < start)
            else:
                named = re.search(r"\[(\w+)\] section", error)
                numbers = by_row[named[1] if named else "", *fields_of(quoted)][:: -1 if "duplicate" in error else 1]
            yield error, numbers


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
    draft = Draft(text, name)
    if "JUNCTIONS" not in draft.numbers:
        raise ModelError(
            f"{name} has no [JUNCTIONS] section, so it is not an EPANET input file. "
            "In EPANET, save one with File > Export > Network."
        )
    words = _give_aliases(draft) if '"' in text or not text.isascii() else ()
    drop_reporting(draft)
    _refuse_long_words(draft)
    mend(draft)
    _shorten(draft)
    return ModelText(name, draft.text(), words, draft.warnings())


def _give_aliases(draft: Draft) -> tuple[str, ...]:
    """Returns the words, in the order of their aliases."""
    words: dict[str, int] = {}

    def alias(word: str) -> str:
        is_plain = word.isascii() and word.split() == [word] and not _ALIAS.search(word)
        return word if is_plain else f"~u{words.setdefault(word, len(words))}~"

    def aliased(part: str) -> str:
        return _WORD.sub(lambda word: alias(word[0]), part)

    free = {number for section in FREE_TEXT for number in draft.numbers.get(section, ())}
    for number, line in enumerate(draft.lines):
        if '"' in line and number not in free:
            data, mark, comment = line.partition(";")
            parts = _QUOTED.split(data)  # every second one was quoted
            data = "".join(f"{alias(part)} " if n % 2 else aliased(part) for n, part in enumerate(parts))
            draft.lines[number] = data + mark + aliased(comment)
        elif "~" in line or not line.isascii():
            draft.lines[number] = aliased(line)
    return tuple(words)


def _refuse_long_words(draft: Draft) -> None:
    for section, number in _long_lines(draft):
        if section not in FREE_TEXT and max(map(len, fields_of(draft.lines[number])), default=0) > MAX_WORD:
            raise draft.error(number, "a word is too long for EPANET. Shorten it.")


def _shorten(draft: Draft) -> None:
    """Cuts long comments and titles. Raises ModelError for data that are too long for EPANET."""
    for section, number in _long_lines(draft):
        data, mark, comment = draft.lines[number].partition(";")
        data = " ".join(data.split())[: MAX_WORD if section in FREE_TEXT else None]
        if len(data) > MAX_LINE:
            raise draft.error(number, "the line is too long for EPANET. Shorten it.")
        draft.lines[number] = data + mark + comment[:MAX_WORD]


def _long_lines(draft: Draft) -> list[tuple[str, int]]:
    lines = draft.lines
    return [(section, n) for section, numbers in draft.numbers.items() for n in numbers if len(lines[n]) > MAX_WORD]


def _decode(raw: bytes) -> str:
    if raw[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return raw.decode("utf-16", errors="replace")
    for encoding in ("utf-8-sig", "cp1252"):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return raw.decode("latin-1")
