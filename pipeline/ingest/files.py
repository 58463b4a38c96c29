"""Brings the inbox's new and changed files into the raw readings.

A file is known by its content and its reading key, which is a fingerprint of the settings that it is read with.
Renaming or copying it therefore adds nothing, and changing those settings has it read again. A file that takes its
meter or sensor from its name is known by that name too, as two idle meters give the same bytes.

Checking and staging cost much the same for a few rows as for thousands, so a source's small files wait in a batch
and go through both together. The outcome is that of taking them one by one.
"""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date
from functools import partial

import pyarrow as pa

from pipeline.console import log, progress
from pipeline.ingest.expectations import SAMPLE_ROWS, Check, load_in_background
from pipeline.ingest.inbox import InboxFile, content_hash, file_stamp, is_at_rest, precedence, reading_key, source_of
from pipeline.ingest.intake import Delivery, Intake, file_id
from pipeline.ingest.intervals import needs_spans, with_spans
from pipeline.ingest.raw_readings import RowsAsRead
from pipeline.ingest.row_rules import apply_rules, prepare_rows
from pipeline.ingest.staged_files import StagedFile, StagedFiles
from pipeline.lake import digest
from pipeline.lake.state import IngestedFile
from pipeline.readers.readings import read_rows
from pipeline.readers.register import registered_ids
from pipeline.readers.rows.pieces import Rows
from pipeline.readers.rows.temp_tables import create_table, is_in_order_of_id, readings_of, rejected_of, write_tables
from schemas.errors import InputError
from schemas.settings.source import Source

_ROWS_PER_COMMIT = 5_000_000  # Judgement: bounds memory, and the work that a crash loses
_LARGE_BYTES = 20_000_000  # Judgement: reading less leaves too little time to import Great Expectations in
_SMALL_FILE_RATIO = 4  # Judgement: a file this many times smaller than its source's largest may be a few late rows
_BATCH_FILES, _BATCH_ROWS = 500, 500_000  # Judgement: larger batches gain nothing, and take memory


@dataclass(frozen=True)
class _ReadFile:
    file: InboxFile
    delivery: Delivery
    earlier: list[str]  # the file ids of its earlier versions
    version: int


class _Batch:
    """Small files of one source that are read, and not yet checked."""

    def __init__(self) -> None:
        self.files: list[_ReadFile] = []
        self.readings: list[pa.Table] = []
        self.rejected: list[pa.Table] = []
        self.rows = 0
        self.contents: set[str] = set()  # of the files and of their earlier versions


class FileIngestion:
    def __init__(self, intake: Intake, inbox: list[InboxFile]) -> None:
        self._intake, self._ingested = intake, intake.ingested
        self._files = _in_reading_order(inbox)
        self._batch = _Batch()
        self._staged = StagedFiles(intake.site)
        self._replaced_reading_keys: set[str] = set()  # those that changed settings have replaced in this run
        # File ids as they were when the run began. Some may have been dropped since.
        self._by_name: dict[str, list[str]] = defaultdict(list)
        self._by_content: dict[str, list[str]] = defaultdict(list)
        for key, entry in self._ingested.items():
            self._by_content[entry["content"]].append(key)
            for name in entry["names"]:
                self._by_name[name].append(key)
        self._wanted: dict[str, set[str]] = defaultdict(set)  # each name's reading keys: two sources may share a file
        for file in self._files:
            self._wanted[file.name].add(intake.reading_keys[file.source])

    def read_all(self) -> dict[str, list[object]]:
        """Gives each file's stamp and content hash, which spare the next run from hashing it again."""
        intake = self._intake
        known = intake.lake.state.inbox
        seen: dict[str, list[object]] = {}
        with progress("Reading files", len(self._files)) as advance:
            for file in self._files:
                stamp, content = known.get(file.name, (None, ""))
                is_unchanged = stamp == file.stamp
                try:
                    if is_unchanged or is_at_rest(file):
                        if not is_unchanged:
                            if file.stamp[0] > _LARGE_BYTES:
                                load_in_background()
                            content = content_hash(file.path)
                        self._read(file, content)
                        seen[file.name] = [file.stamp, content]
                    else:
                        _warn_still_copying(file)
                except OSError as error:
                    self._fail_to_open(file, error)
                staging = intake.staging
                if staging.rows + staging.ids >= _ROWS_PER_COMMIT or staging.has_uncopied_rows:
                    intake.commit()
                    self._drop_readings()
                advance(1)
        self._take_batch()
        return seen

    def _read(self, file: InboxFile, content: str) -> None:
        intake, ingested = self._intake, self._ingested
        # What is done with a file bears only on the entries of these contents, so others need not wait for it.
        contents = {content, *(ingested[old]["content"] for old in self._by_name[file.name] if old in ingested)}
        if not self._batch.contents.isdisjoint(contents):
            self._take_batch()
        named_key = file_id(digest(content, file.name), intake.reading_keys[file.source])
        key = named_key if named_key in ingested else file_id(content, intake.reading_keys[file.source])
        earlier = [old for old in self._by_name[file.name] if old in ingested and ingested[old]["content"] != content]
        if key in ingested:
            self._seen_again(key, file.name, earlier)
            return
        if staged := self._staged.find(file, content):
            delivery = Delivery(named_key if staged.readings.id_from_name else key, file.name, content, staged.readings)
            self._take_staged(_ReadFile(file, delivery, earlier, intake.next_version(file.name, earlier)), staged)
            return
        if self._batch.files and self._batch.files[0].file.source != file.source:
            self._take_batch()
        settings, con = intake.site.settings, intake.lake.workspace
        registered = partial(registered_ids, intake.site.path(settings.meters) if settings.meters else None)
        try:
            pieces, readings = read_rows(file.path, file.source, settings.timezone, settings.sensor, registered)
            key = named_key if readings.id_from_name else key
            delivery = Delivery(key, file.name, content, readings)
            read = _ReadFile(file, delivery, earlier, intake.next_version(file.name, earlier))
            if pieces.only and pieces.row_count <= SAMPLE_ROWS:
                self._join_batch(read, pieces.only, contents)
                return
            self._take_batch()
            write_tables(con, pieces)
            known = RowsAsRead(are_many=pieces.row_count >= _ROWS_PER_COMMIT, are_in_order=is_in_order_of_id(pieces))
            del pieces
            prepare_rows(con, file.name, file.source, settings, int(key), partial(self._earlier_rows, file))
        except InputError as error:
            self._refuse(file, key, error)
        else:
            self._take([read], known=known)

    def _take_staged(self, read: _ReadFile, staged: StagedFile) -> None:
        """A file that a worker has read, and perhaps checked."""
        self._take_batch()
        file, key, con = read.file, read.delivery.key, self._intake.lake.workspace
        staged.load(con)
        if staged.checks is not None:
            self._take([read], {int(key): staged.checks})
            return
        try:
            settings = self._intake.site.settings
            prepare_rows(con, file.name, file.source, settings, int(key), partial(self._earlier_rows, file))
        except InputError as error:
            self._refuse(file, key, error)
        else:
            self._take([read])

    def _refuse(self, file: InboxFile, key: str, error: InputError) -> None:
        self._take_batch()  # so that refusals keep the order of the files
        if _is_as_listed(file):
            self._intake.refused[key] = (file.name, str(error).replace(str(file.path), file.name))

    def _join_batch(self, read: _ReadFile, rows: Rows, contents: set[str]) -> None:
        file, con = read.file, self._intake.lake.workspace
        readings = readings_of(rows).read_all()
        if needs_spans(file.source):
            timezone, earlier = self._intake.site.settings.timezone, partial(self._earlier_rows, file)
            readings = with_spans(con, con.from_arrow(readings), file.name, file.source, timezone, earlier)
        batch, own_id = self._batch, pa.scalar(int(read.delivery.key), pa.int64())
        for tables, table in ((batch.readings, readings), (batch.rejected, rejected_of(rows))):
            tables.append(table.append_column("file_id", pa.repeat(own_id, len(table))))
        batch.files.append(read)
        batch.contents |= contents
        batch.rows += len(rows.values)
        if len(batch.files) >= _BATCH_FILES or batch.rows >= _BATCH_ROWS:
            self._take_batch()

    def _earlier_rows(self, file: InboxFile, first_s: int, last_s: int) -> str:
        self._take_batch()  # its files came earlier too
        return self._intake.earlier_rows(file.name, file.source, first_s, last_s)

    def _take_batch(self) -> None:
        batch, self._batch = self._batch, _Batch()
        if batch.files:
            con = self._intake.lake.workspace
            for name, tables in (("readings", batch.readings), ("rejected", batch.rejected)):
                # Only some files may state their spans.
                create_table(con, name, pa.concat_tables(tables, promote_options="default").combine_chunks())
            apply_rules(con, batch.files[0].file.source, self._intake.site.settings, "file_id")
            self._take(batch.files)

    def _take(
        self, files: list[_ReadFile], checks: dict[int, list[Check]] | None = None, known: RowsAsRead | None = None
    ) -> None:
        """Checks the files that the row rules were just applied to, and stages those that pass."""
        intake, source = self._intake, files[0].file.source
        intake.validate(source, [one.delivery for one in files], checks)
        if passed := [one for one in files if self._admit(one)]:
            intake.add(source, [one.delivery for one in passed], known)
        for one in passed:
            self._ingested[one.delivery.key].update({"size": one.file.stamp[0], "version": one.version})
            self._by_content[one.delivery.content].append(one.delivery.key)
        if not intake.staging.has_uncopied_rows:
            self._drop_readings()

    def _drop_readings(self) -> None:
        """The room of a file's tables is needed for what follows."""
        self._intake.lake.workspace.execute("DROP TABLE IF EXISTS readings; DROP TABLE IF EXISTS summary")

    def _admit(self, read: _ReadFile) -> bool:
        """Refuses a file, or drops what it replaces."""
        file, delivery = read.file, read.delivery
        try:
            if not _is_as_listed(file):
                return False
            if delivery.refusal:
                self._intake.refused[delivery.key] = (file.name, delivery.refusal)
                return False
            self._drop_outdated(file, delivery.content, read.earlier)
        except OSError as error:
            self._fail_to_open(file, error)
            return False
        delivery.earlier_ids = [int(old) for old in read.earlier if old in self._ingested]
        return True

    def _fail_to_open(self, file: InboxFile, error: OSError) -> None:
        self._intake.result.failures.append(f"{file.name}: {error.strerror}. Check that it can be opened.")

    def _seen_again(self, key: str, name: str, earlier: list[str]) -> None:
        """A copy under another name, or an earlier content put back, may change which file wins."""
        entry = self._ingested[key]
        before = (entry["names"][0], entry["version"])
        entry["names"] = sorted({*entry["names"], name}, key=precedence)
        if any(self._ingested[old]["version"] >= entry["version"] for old in earlier):
            entry["version"] = self._intake.next_version(name, earlier)
        if before != (entry["names"][0], entry["version"]):
            self._intake.rank_again(entry)

    def _drop_outdated(self, file: InboxFile, content: str, earlier: list[str]) -> None:
        """Drops this content as other settings read it, and a version that was only the start of this file."""
        ingested, reading = self._ingested, self._intake.reading_keys[file.source]
        outdated = [key for key in self._by_content[content] if key in ingested and not self._is_wanted(ingested[key])]
        for key in earlier:
            entry = ingested[key]
            of_other_source = entry["reading"] != reading and entry["reading"] in self._wanted[file.name]
            has_other_names = entry["names"] != [file.name]
            if of_other_source or has_other_names:
                continue
            was_appended_to = content_hash(file.path, entry["size"]) == entry["content"]
            if was_appended_to:
                outdated.append(key)
        for key in outdated:
            same_settings = ingested[key]["reading"] == reading
            if not same_settings:
                self._replaced_reading_keys.add(ingested[key]["reading"])
            self._intake.drop(key, read_again=same_settings)

    def _is_wanted(self, entry: IngestedFile) -> bool:
        """Whether a source still reads one of its names with the same settings."""
        return any(entry["reading"] in self._wanted[name] for name in entry["names"])

    def _differs_only_in_shift(self, entry: IngestedFile) -> bool:
        """That change reaches the stored rows without their file."""
        site = self._intake.site
        if (source := source_of(site, entry)) is None:
            return False
        shifts_h = {date.fromisoformat(day): hours for day, hours in entry.get("shifts_h", {}).items()}
        return reading_key(site, source.model_copy(update={"shift_hours": shifts_h})) == entry["reading"]

    def warn_of_old_settings(self) -> None:
        gone = self._replaced_reading_keys.difference(self._intake.reading_keys.values())
        left = [entry for entry in self._ingested.values() if entry["reading"] in gone and entry["days"]]
        if left := [entry for entry in left if not self._differs_only_in_shift(entry)]:
            days = sorted(day for entry in left for day in entry["days"])
            log.warning(
                "The settings of a source changed, but its earlier files, such as %s, are gone or overwritten. Their "
                "rows from %s to %s stay as they were read then. If that was wrong, put the files back, or export "
                "those days again, as later values win. To take out only the wrong version or days, first list them "
                "with `dmatwin ingest SITE --forget %s --dry-run`, and then give --file-version, or --from and --to.",
                left[0]["names"][0],
                days[0],
                days[-1],
                left[0]["names"][0],
            )


def _is_as_listed(file: InboxFile) -> bool:
    """Warns of a file that changed while it was read."""
    if has_changed := file_stamp(file.path) != file.stamp:
        _warn_still_copying(file)
    return not has_changed


def _warn_still_copying(file: InboxFile) -> None:
    log.warning("%s is still being written. The next run will take it.", file.name)


def _in_reading_order(files: list[InboxFile]) -> list[InboxFile]:
    """Meter reads first, as they are the large files. A small file of intervals follows those that show its step."""
    largest: dict[Source, int] = defaultdict(int)
    for file in files:
        largest[file.source] = max([largest[file.source], *file.stamp[:1]])

    def turn(file: InboxFile) -> tuple[bool, bool]:
        small = _SMALL_FILE_RATIO * sum(file.stamp[:1]) < largest[file.source]  # a file that has just gone has no stamp
        return file.source.kind != "amr", needs_spans(file.source) and small

    return sorted(files, key=turn)
