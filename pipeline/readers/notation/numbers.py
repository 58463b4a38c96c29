"""Numbers in any notation. Only 1.234 and 1,234 can be read two ways; the rest of the table decides those."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from unicodedata import normalize

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.readers import words
from pipeline.readers.grid import Column, Grid, mask
from schemas.errors import InputError
from twin.arrays import Flags, Floats

MARK_NAMES = {".": "point", ",": "comma"}
_OTHER = {".": ",", ",": "."}
_EXPONENT = r"([eE][-+]?\d{1,3})?"
_GRAMMAR = {
    ".": rf"^[-+]?((\d+\.?\d*|\.\d+){_EXPONENT}|[1-9]\d{{0,2}}(,\d{{3}})+(\.\d*)?)$",
    ",": rf"^[-+]?((\d+,?\d*|,\d+){_EXPONENT}|[1-9]\d{{0,2}}(\.\d{{3}})+(,\d*)?)$",
}
_TWO_WAYS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_LOOKS_NUMERIC = re.compile(r"[-+−(]?[.,]?\d[\d.,'’\s]*([eE][-+]?\d+)?[-)]?")

_LONGEST_NUMBER = 60  # characters; spares the pattern a long text
_PROOF_ROWS = 300  # the quick way looks for the decimal mark in these
_PROOF_COLUMNS = 50  # and other columns are searched for it up to here
_STRAY_MARK_RATIO = 50  # Judgement: a mark this many times rarer than the other was typed by hand, and proves nothing


@dataclass
class Numbers:
    values: Floats  # NaN where missing or bad
    bad: Flags


@dataclass
class _Parsed(Numbers):
    """Cells that can be read two ways hold their decimal reading until the mark is known."""

    ambiguous: dict[str, Flags]  # by the mark that they hold
    proofs: Counter[str]  # how many other cells prove each decimal mark


@dataclass(frozen=True)
class MarkEvidence:
    """What a column shows of its decimal mark. That of its pieces adds up."""

    proofs: Counter[str]
    ambiguous: frozenset[str]  # the marks in cells that can be read two ways
    ends_in_zero: bool  # whether one of those does
    greatest_other: float  # of the other cells, without its sign

    def __add__(self, other: "MarkEvidence") -> "MarkEvidence":
        return MarkEvidence(
            self.proofs + other.proofs,
            self.ambiguous | other.ambiguous,
            self.ends_in_zero or other.ends_in_zero,
            max(self.greatest_other, other.greatest_other),
        )

    @property
    def shown(self) -> set[str]:
        return {mark for mark, count in self.proofs.items() if count > self.proofs[_OTHER[mark]] / _STRAY_MARK_RATIO}


def is_number(cell: str) -> bool:
    return len(cell) < _LONGEST_NUMBER and bool(_LOOKS_NUMERIC.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return words.plain(cell).replace(" ", "") in words.MISSING or not any(
        letter.isalnum() or letter == "∞" for letter in cell
    )


def read_numbers(
    grid: Grid,
    indices: Sequence[int],
    decimal: str | None,
    cure: str,
    whole: bool = False,
    evidence: Sequence[MarkEvidence] = (),
) -> tuple[list[Numbers], str | None]:
    """Some columns as numbers, and the decimal mark if any cell has one.

    `whole` says that values are seldom fractions, so the custom of the file's separator or language proves nothing.
    Where `grid` is a piece of a table, `evidence` has that of the whole of each column.
    """
    columns = [_parse(grid.columns[index]) for index in indices]
    evidence = evidence or [_evidence(grid.columns[i], column) for i, column in zip(indices, columns, strict=True)]
    shown = set().union(*(own.shown for own in evidence))
    used = decimal or (min(shown) if len(shown) == 1 else None)
    for index, column, own in zip(indices, columns, evidence, strict=True):
        if not column.ambiguous:
            continue
        proven = own.shown or shown or _marks_elsewhere(grid, indices)
        mark = decimal or (min(proven) if len(proven) == 1 else None)
        if mark is None and not proven:
            mark = _mark_by_form(own) or _customary_mark(grid, own, whole)
        if mark is None:
            row = min(int(cells.argmax()) for cells in column.ambiguous.values())
            cell = grid.columns[index].at(np.array([row]))[0].as_py()
            raise InputError(
                f"{grid.label}, line {grid.lines[row]}: '{cell}' may be {cell.replace(',', '.')} or "
                f"{re.sub('[.,]', '', cell)}, and the file does not show which. {cure}",
                trial={"decimal": "."},
            )
        # The other mark then separates thousands: what was read as 1.234 is 1234.
        if (grouped := column.ambiguous.get(_OTHER[mark])) is not None:
            column.values[grouped] = np.round(column.values[grouped] * 1000)
        used = used or mark
    return [Numbers(column.values, column.bad) for column in columns], used


def mark_evidence(cells: Column) -> MarkEvidence:
    return _evidence(cells, _parse(cells))


def _evidence(cells: Column, column: _Parsed) -> MarkEvidence:
    others, ends_in_zero = column.values, False
    if column.ambiguous:
        is_ambiguous = np.any(list(column.ambiguous.values()), axis=0)
        others = others[~is_ambiguous]
        ends_in_zero = bool(mask(pc.ends_with(cells.text(), "0"))[is_ambiguous].any())
    greatest = max(np.fmax.reduce(others, initial=0), -np.fmin.reduce(others, initial=0))
    return MarkEvidence(column.proofs, frozenset(column.ambiguous), ends_in_zero, float(greatest))


def _marks_elsewhere(grid: Grid, indices: Sequence[int]) -> set[str]:
    """Other columns count only with the mark that the separator allows: versions and coordinates keep their point."""
    others = [
        column
        for index, column in enumerate(grid.columns[:_PROOF_COLUMNS])
        if index not in indices and column.stored is None
    ]
    cells = [cell for column in others for cell in column.sample()]
    return {","} if any(re.fullmatch(r"-?\d+,(\d\d?|\d{4,})", cell) for cell in cells) else set()


def _mark_by_form(column: MarkEvidence) -> str | None:
    """987 beside 1,020: decimals that were trimmed would give 1,02, and fixed ones 987,000. So these are thousands."""
    if len(column.ambiguous) > 1:
        return None
    (mark,) = column.ambiguous
    if column.greatest_other >= 1000:
        return mark  # thousands are not marked
    if column.greatest_other > 0 and column.ends_in_zero:
        return _OTHER[mark]
    return None


def _customary_mark(grid: Grid, column: MarkEvidence, whole: bool) -> str | None:
    """The mark that the cells hold, if it is also the one that goes with the separator or the header's language."""
    continental = any(words.has(name, words.CONTINENTAL) for name in grid.names or [])
    custom = {",": ".", ";": ","}.get(grid.separator or "", "," if continental else ".")
    trusted = not whole or grid.separator == ","
    return custom if trusted and column.ambiguous == {custom} else None


def _parse(column: Column) -> _Parsed:
    if pa.types.is_integer(column.cells.type) or pa.types.is_floating(column.cells.type):
        return _finite(_floats(column.cells), Counter())
    if column.stored is None:
        return _parse_plain(column.cells.cast(pa.string())) or _parse_any(column.text())
    as_text = np.isnan(column.stored)
    parsed = _parse_any(pc.if_else(as_text, column.text(), ""))
    stored = _finite(column.stored.copy(), Counter())
    parsed.values = np.where(as_text, parsed.values, stored.values)
    parsed.bad |= stored.bad
    return parsed


def _floats(cells: pa.ChunkedArray) -> Floats:
    return np.array(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.float64)


def _finite(values: Floats, proofs: Counter[str]) -> _Parsed:
    bad = np.isinf(values)
    values[bad] = np.nan
    return _Parsed(values, bad, {}, proofs)


def _parse_plain(cells: pa.ChunkedArray) -> _Parsed | None:
    """The quick way, for bare numbers whose first cells prove their mark or that have none."""
    first = [cell for cell in cells.slice(0, _PROOF_ROWS).to_pylist() if cell and not re.match(_TWO_WAYS, cell)]
    shown = {mark for mark in ".," if any(mark in cell for cell in first)}
    if shown != {"."} and pc.any(pc.match_substring(cells, ".")).as_py():
        return None
    try:
        values = _floats(pc.replace_substring(cells, ",", ".") if shown == {","} else cells)
    except pa.ArrowInvalid:
        return None
    return _finite(values, Counter(dict.fromkeys(shown, len(cells))))


def _parse_any(text: pa.ChunkedArray) -> _Parsed:
    """Each cell by the notation that it fits. A cell that fits only one of the two proves that decimal mark."""
    odd = mask(pc.match_substring_regex(text, r"[^0-9.,+-]|[^0-9]$"))
    if odd.any():
        encoded = text.filter(odd).combine_chunks().dictionary_encode()
        tidy = pa.array([_tidy(cell) for cell in encoded.dictionary.to_pylist()], pa.string())
        text = pc.replace_with_mask(text.combine_chunks(), pa.array(odd), tidy.take(encoded.indices))
    fits = {mark: mask(pc.match_substring_regex(text, grammar)) for mark, grammar in _GRAMMAR.items()}
    holds = {mark: mask(pc.match_substring(text, mark)) for mark in _GRAMMAR}
    bad = ~fits["."] & ~fits[","] & mask(pc.not_equal(text, ""))
    values = np.full(len(text), np.nan)
    ambiguous, proofs = {}, {}
    for mark, other in _OTHER.items():
        proof = fits[mark] & ~fits[other]
        rows = proof | (fits[mark] & ~holds[other] & np.isnan(values))
        if rows.any():
            bare = pc.replace_substring(text.filter(rows), other, "")
            values[rows] = _floats(pc.replace_substring(bare, ",", ".") if mark == "," else bare)
        if (two_ways := fits[mark] & fits[other] & holds[mark]).any():
            ambiguous[mark] = two_ways
        proofs[mark] = int(proof.sum())
    finite = _finite(values, Counter(proofs))
    return _Parsed(finite.values, bad | finite.bad, ambiguous, finite.proofs)


def _tidy(cell: str) -> str:
    """A cell without spaces or apostrophes between thousands, and with its sign in front; empty if it is missing."""
    if is_missing(cell):
        return ""
    cell = normalize("NFKC", cell[:100]).replace("−", "-").replace("–", "-").lstrip("'")
    if negative := re.fullmatch(r"\((.*)\)|(.*)-", cell):
        cell = f"-{negative[1] or negative[2]}"
    if re.fullmatch(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d*)?", cell):
        return re.sub("[ '’]", "", cell)
    return cell
