import csv
import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout

from pipeline.console import data_output, progress, safe_output
from tests.sites import FLOW, SCADA, write_file, write_settings
from tests.support import dmatwin

NAME = "a\x1b[2Jb\x07\rc\x9b\u202ed"
SHOWN = "a [2Jb  c  d"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_names_cannot_steer_the_terminal(tmp_path):
    write_settings(tmp_path, SCADA + FLOW + f"[district.{json.dumps(NAME)}]")
    write_file(tmp_path, f"inbox/scada/{NAME}.csv", "")
    outcome = dmatwin("check", tmp_path)
    assert f"{SHOWN}.csv" in outcome.err and f"district {SHOWN}" in outcome.out
    assert (outcome.out + outcome.err).replace("\n", "").isprintable()


def test_programs_get_csv_and_json_unaltered(tmp_path):
    write_settings(tmp_path, "")
    dmatwin("run", tmp_path)
    sql = f"SELECT '{NAME}' AS name"
    assert list(csv.reader(io.StringIO(dmatwin("query", tmp_path, sql, "--format", "csv").out))) == [["name"], [NAME]]
    assert json.loads(dmatwin("query", tmp_path, sql, "--format", "json").out) == [{"name": NAME}]
    assert SHOWN in dmatwin("query", tmp_path, sql).out


def test_csv_on_a_terminal_is_guarded():
    with redirect_stdout(Terminal()) as terminal, safe_output():
        data_output().write(NAME)
    assert terminal.getvalue() == SHOWN


def test_the_progress_bar_keeps_its_own_control_codes(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    with redirect_stderr(Terminal()) as terminal, safe_output(), progress("Reading", 2):
        print("x\x1b[5my", file=sys.stderr)
    assert "\x1b[?25l" in terminal.getvalue() and "x [5my" in terminal.getvalue()  # the first hides the cursor


def test_a_letter_that_the_encoding_lacks_is_written_as_its_code():
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)) as stream, safe_output():
        print("Łeba \udce9")
    assert stream.buffer.getvalue() == b"\\u0141eba \\udce9\n"
