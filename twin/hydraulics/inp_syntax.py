"""Rewrites what EPANET 2.0 or 2.2 reads and 2.3 does not, and finds what EPANET would drop without a word.

No line moves, so that errors keep the user's line numbers. What needs more lines goes into sections added at the end.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

from twin.hydraulics.errors import ModelError

_NAMES = (
    "TITLE JUNCTIONS RESERVOIRS TANKS PIPES PUMPS VALVES CONTROLS RULES DEMANDS SOURCES EMITTERS LEAKAGE PATTERNS "
    "CURVES QUALITY STATUS ROUGHNESS ENERGY REACTIONS MIXING REPORT TIMES OPTIONS COORDINATES VERTICES LABELS "
    "BACKDROP TAGS END"
)
_SECTION_BY_START = {name[:4]: name for name in _NAMES.split()}  # EPANET 2.0 reads four letters of a heading
_HEADING = re.compile(r"\[([A-Za-z]+)(\]|\s|$)")
FREE_TEXT = ("TITLE", "LABELS", "BACKDROP")
MOVED_FROM = ";from line "  # marks an added row with the user's line
MAX_FIELDS = 40  # EPANET drops the rest of a line
MAX_LINE = 900  # characters of data. EPANET reads 1,024, with the comment
MAX_ID = 31
_FACTORS_PER_ROW = 8
_METRIC_FLOWS = ("LPS", "LPM", "MLD", "CMH", "CMD", "CMS", "SI")


def fields_of(line: str) -> list[str]:
    return line.partition(";")[0].split()


def is_number(field: str) -> bool:
    try:
        float(field)
    except ValueError:
        return False
    return True


class Draft:
    """A model's lines while they are being mended. Lines count from 0."""

    def __init__(self, text: str, name: str) -> None:
        self.name, self.lines = name, text.split("\n")
        self.numbers: dict[str, list[int]] = defaultdict(list)  # each section's lines
        self._added: dict[str, list[str]] = defaultdict(list)
        self._remarks: dict[str, list[int]] = defaultdict(list)
        self._find_sections()

    def rows(self, section: str) -> Iterator[tuple[int, list[str]]]:
        return ((n, fields) for n in self.numbers.get(section, ()) if (fields := fields_of(self.lines[n])))

    def add(self, section: str, number: int, *fields: object) -> None:
        self._added[section].append(f"{' '.join(map(str, fields))} {MOVED_FROM}{number + 1}")

    def remark(self, number: int, remark: str) -> None:
        self._remarks[remark].append(number + 1)

    def error(self, number: int, problem: str) -> ModelError:
        return ModelError(f"{self.name}, line {number + 1}: {problem}")

    def text(self) -> str:
        added = [line for section, rows in self._added.items() for line in (f"[{section}]", *rows)]
        return "\n".join([*self.lines, *added, "[END]\n"])

    def warnings(self) -> tuple[str, ...]:
        return tuple(at_lines(self.name, numbers, remark) for remark, numbers in self._remarks.items())

    def _find_sections(self) -> None:
        """Gives headings their full names, and drops what follows [END]."""
        section = "TITLE"
        for number, line in enumerate(self.lines):
            if "[" not in line or not line.lstrip().startswith(("[", '"[')):
                self.numbers[section].append(number)
                continue
            if line.lstrip().startswith('"'):  # EPANET drops the quotes, and would start a section that we do not see
                if section not in FREE_TEXT:
                    raise self.error(number, "EPANET takes this for a heading. Remove the quotes, or the bracket.")
                self.lines[number] = ""
                continue
            heading = _HEADING.match(line.lstrip())
            section = _SECTION_BY_START.get(heading[1][:4].upper(), "") if heading else ""
            if section == "END":
                rest = range(number + 1, len(self.lines))
                if (unread := next((n for n in rest if fields_of(self.lines[n])), None)) is not None:
                    self.remark(unread, "what follows [END] is not read, as in EPANET.")
                del self.lines[number:]
                return
            self.lines[number] = f"[{section}]" if section else line.strip()[:MAX_ID]
            self.numbers.setdefault(section, [])


def at_lines(name: str, numbers: list[int], remark: str) -> str:
    more = f" and {len(numbers) - 1:,} more" * (len(numbers) > 1)
    return f"{name}, line {numbers[0]}{more}: {remark}"


def mend(draft: Draft) -> None:
    _wrap_patterns(draft)
    _move_pump_curves(draft)
    _move_multiplier(draft)
    _shorten_rule_labels(draft)
    _refuse_short_rows(draft)
    _remark_on_defaults(draft)
    _remark_on_pressure_unit(draft)


def drop_reporting(draft: Draft) -> None:
    """[REPORT], and the files that a model names for EPANET to read or write, do not bear on our results."""
    files = [n for n, fields in draft.rows("OPTIONS") if fields[0].upper().startswith(("HYDR", "MAP"))]
    for number in (*files, *draft.numbers.get("REPORT", ())):
        draft.lines[number] = ""


def _wrap_patterns(draft: Draft) -> None:
    """From its first long line on, a pattern moves to short rows at the end."""
    moved = set()
    for number, (name, *factors) in draft.rows("PATTERNS"):
        if len(factors) >= MAX_FIELDS:
            cut = f"EPANET reads only the first {MAX_FIELDS - 1} values of a line, so its results differ"
            draft.remark(number, f"all of the pattern's values are used. {cut} until you wrap the line.")
        if len(factors) >= MAX_FIELDS or len(draft.lines[number]) > MAX_LINE:
            moved.add(name)
        if name in moved and factors:
            draft.lines[number] = ""
            for first in range(0, len(factors), _FACTORS_PER_ROW):
                draft.add("PATTERNS", number, name, *factors[first : first + _FACTORS_PER_ROW])


def _move_pump_curves(draft: Draft) -> None:
    """Up to EPANET 2.2, numbers on a pump's line are its power, one point of its curve, or three points."""
    taken = {fields[0] for _, fields in draft.rows("CURVES")}
    for number, fields in draft.rows("PUMPS"):
        if len(fields) < 4 or not is_number(fields[3]):
            continue
        curve = f"pump_line_{number + 1}"
        while curve in taken:
            curve += "_"
        points, rating = [], f"HEAD {curve}"
        match fields[3:] if all(map(is_number, fields[3:])) else []:
            case [power]:
                rating = f"POWER {power}"
            case [head, flow]:
                points = [(flow, head)]
            case [shutoff_head, head_1, flow_1, head_2, flow_2, *_]:  # EPANET 2 never used a sixth, the highest flow
                points = [("0", shutoff_head), (flow_1, head_1), (flow_2, head_2)]
            case _:
                raise draft.error(
                    number,
                    "a pump takes a power, a head and a flow, or a shutoff head and two such pairs. "
                    "Or write HEAD and the id of a curve in [CURVES].",
                )
        draft.lines[number] = " ".join([*fields[:3], rating])
        for point in points:
            draft.add("CURVES", number, curve, *point)


def _move_multiplier(draft: Draft) -> None:
    """Up to EPANET 2.2, MULTIPLY in [DEMANDS] sets the demand multiplier. The last one in the file holds."""
    found = [(n, fields) for n, fields in draft.rows("DEMANDS") if fields[0].upper().startswith("MULT")]
    nodes = {fields[0] for _, fields in draft.rows("JUNCTIONS")} if found else set()
    options = [n for n, fields in draft.rows("OPTIONS") if re.match(r"(?i)DEMA\S* MULT", " ".join(fields))]
    for number, fields in found:
        if len(fields) == 2 and fields[0] not in nodes:
            draft.lines[number] = ""
            if number > max(options, default=0):
                draft.add("OPTIONS", number, "DEMAND MULTIPLIER", fields[1])
            else:
                draft.remark(number, "MULTIPLY has no effect, as the Demand Multiplier in [OPTIONS] comes after it.")


def _shorten_rule_labels(draft: Draft) -> None:
    """EPANET 2.0 ignores the words after a rule's label. A rule written on one line is left to be refused."""
    for number, fields in draft.rows("RULES"):
        if fields[0].upper() == "RULE" and len(fields) != 2 and "THEN" not in map(str.upper, fields):
            draft.lines[number] = f"RULE {fields[1] if fields[1:] else number + 1}"


def _refuse_short_rows(draft: Draft) -> None:
    """EPANET 2.3 leaves such a link out of the network, and crashes on the others."""
    ends = "its id and two nodes"
    for section, least, needs in (("PIPES", 3, ends), ("PUMPS", 3, ends), ("VALVES", 5, f"{ends}, a size and a type")):
        for number, fields in draft.rows(section):
            if len(fields) < least:
                raise draft.error(number, f"a link in [{section}] needs {needs}. Complete the line, or delete it.")
    for number, fields in draft.rows("RULES"):
        if len(fields) == 1 and fields[0].upper().startswith("PRIO"):
            raise draft.error(number, "PRIORITY needs a number. Give one, or delete the line.")
    for number, fields in draft.rows("SOURCES"):
        if len(fields) == 2 and not is_number(fields[1]):
            raise draft.error(number, "a source needs a strength. Give one, or delete the line.")
    for section in ("PATTERNS", "CURVES"):  # EPANET's own error has no line
        for number, fields in draft.rows(section):
            if len(fields[0]) > MAX_ID:
                raise draft.error(number, f"the id has over {MAX_ID} characters. Shorten it.")


def _remark_on_defaults(draft: Draft) -> None:
    for number, fields in draft.rows("PIPES"):
        if len(fields) < 6:
            draft.remark(number, "the pipe lacks a length, a diameter or a roughness, and has EPANET's default.")
    for number, fields in draft.rows("VALVES"):
        if len(fields) < 6:
            draft.remark(number, "the valve has no setting, which EPANET takes as 0.")
    for number, fields in draft.rows("TANKS"):
        if len(fields) > 5 and is_number(fields[5]) and not float(fields[5]):
            draft.remark(number, "the tank's diameter is 0, so it is a reservoir whose level stays, as in EPANET.")
    for number, fields in draft.rows("CURVES"):
        if len(fields) > 4 and is_number(fields[3]):
            draft.remark(number, "only the first point on a curve's line is read, as in EPANET. Give each a line.")
    for number, _ in draft.rows("ROUGHNESS"):
        draft.remark(number, "[ROUGHNESS] is ignored, as in EPANET. Put the values in [PIPES].")


def _remark_on_pressure_unit(draft: Draft) -> None:
    """Before 2.3, pressures were in psi with US flows, and in metres or kPa with metric ones, whatever was asked."""
    options = [(n, fields[0].upper()[:4], fields[1].upper()) for n, fields in draft.rows("OPTIONS") if fields[1:]]
    flow_units = ["GPM", *(value for _, key, value in options if key == "UNIT")]
    is_metric = flow_units[-1].startswith(_METRIC_FLOWS)
    for number, key, value in options:
        if key == "PRES" and value.startswith(("PSI",) if is_metric else ("METER", "KPA")):
            older = "metres" if is_metric else "psi"
            draft.remark(
                number,
                f"valve settings and other pressures are read in {value}, as in EPANET 2.3. "
                f"EPANET 2.2 reads them in {older}: delete the line if that is meant.",
            )
