"""Size caps: past these a file is refused at once, before it can fill the memory or the disk.

Judgement: each is several times what a real export needs. A day of 430,000 hourly meters is 0.4 to 0.7 GB of text.
"""

from schemas.errors import InputError

MAX_BYTES = 4 * 2**30  # of a file that is read whole, and of all that such an archive expands to
MAX_DOCUMENT_BYTES = 2**29  # of a JSON or XML document or an unpacked workbook, which are parsed in one piece
MAX_EXPANSION = 500  # readings pack 5 to 50 times; deflate cannot exceed 1,032
FREE_EXPANSION_BYTES = 2**25  # below this size any ratio is harmless
MAX_MEMBERS = 10_000
MAX_ARCHIVE_DEPTH = 3
MAX_NESTING = 20  # of JSON and XML
MAX_COLUMNS = 20_000
MAX_CELLS = 500_000_000
MAX_SHEET_CELLS = 30_000_000
MAX_LINE_BYTES = 2**22
HEAD_ROWS = 200  # the header is looked for in these
MAX_QUOTED_LENGTH = 200  # characters of a rejected row that are kept to show it

# Readings in delimited text or Parquet have no cap. Past the first of these loads, they go in pieces of the second.
WHOLE_LOAD_BYTES = 1_100_000_000  # Judgement: holds a day of 430,000 hourly meters, and keeps a run within 2 GB
PIECE_LOAD_BYTES = 150_000_000  # Judgement: over a million rows, so that a piece is a fair sample of its file
BLOCK_ROWS = 2_000_000  # work that needs all the rows of a meter at once takes as many meters as have this many
_READING_BYTES = 60  # its id, time, value and line, and the arrays from which they are made


def load_bytes(cell_bytes: float, rows: float, columns: int) -> float:
    """About the memory that a table takes while it is read. Any column but an id and a time may hold readings."""
    return cell_bytes + _READING_BYTES * rows * max(1, columns - 2)


def size_text(size_bytes: int) -> str:
    return f"{size_bytes / 2**30:g} GiB" if size_bytes >= 2**30 else f"{size_bytes / 2**20:g} MiB"


def check_size(label: str, size_bytes: int, cap_bytes: int) -> None:
    if size_bytes > cap_bytes:
        raise InputError(f"{label} is over the size cap of {size_text(cap_bytes)}. Split it into smaller files.")


def check_shape(label: str, rows: int, columns: int, max_cells: int = MAX_CELLS) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{label} has over the size cap of {MAX_COLUMNS:,} columns. Export a row for each reading.")
    if rows * columns > max_cells:
        raise InputError(
            f"{label} spans {rows:,} rows by {columns:,} columns, over the size cap of {max_cells:,} cells. "
            "Delete stray cells far from the table, or split the file."
        )
