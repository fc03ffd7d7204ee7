"""Copy whatever is sound in a damaged study file to a new one.

SQLite finds a row through a tree of pages, so one bad page can hide every event. We look for the rows themselves
in the file's bytes, and let their checksums decide. https://www.sqlite.org/fileformat.html gives the layout.
"""

import json
import re
import sqlite3
import zlib
from contextlib import suppress
from pathlib import Path

from almab._optimiser.space.serialization import space_from_json
from almab._optimiser.storage import sqlite_file
from almab._optimiser.storage.event_log import Event, EventLog, FilePath, check_is_a_study, existing_file
from almab._optimiser.storage.sqlite_file import DamagedFile, size_of
from almab._optimiser.storage.trials import Trials, latest_space_number
from almab.core.errors import notify

_PAGE_BYTES = 4096
# A row that is too long for its page goes on in a chain of further pages. The local bytes are those that stay.
_MOST_LOCAL_BYTES = 4061
_LEAST_LOCAL_BYTES = 489
_POINTER_BYTES = 4
_START_OF_A_ROW = re.compile(
    rb"""(?P<number> [\x80-\xff]{0,3} [\x00-\x7f] )
    (?P<header> [\x04-\x08] \x00 (?P<text_type> [\x80-\xff]{0,4} [\x00-\x7f] ) (?P<checksum_type> [\x01-\x05] ) )
    (?= \{" )""",
    re.VERBOSE,
)


def salvage(damaged: FilePath, new: FilePath) -> None:
    """Write the sound events of `damaged` to `new`, and warn of what is missing. Trials keep their ids."""
    file = existing_file(damaged)
    numbers = _sound_events(_content(file))
    if not numbers:
        raise ValueError(f"No event of a study was found in {file.name}.")
    texts = sorted(numbers, key=numbers.__getitem__)
    events = [json.loads(text) for text in texts]
    if events[0]["event"] != "create":
        listing = Path(f"{new}.jsonl").expanduser()
        if listing.exists() or not listing.parent.is_dir():
            raise ValueError(f"salvage_to must be another name, since {listing} exists already or has no folder.")
        listing.write_bytes(b"\n".join(texts))
        raise ValueError(
            f"The event that defines the study in {file.name} is damaged, so no study can be made. Its "
            f"{len(events):,} sound events are now in {listing.name}, as lines of JSON."
        )
    log = EventLog()
    log.events = _with_placeholders(events)
    withdrawn = _withdraw_trials_without_a_setting(log)
    log.move(new)

    message = f"{len(events):,} sound events of {file.name} were saved to {Path(new).name}."
    found = set(numbers.values())
    missing = [number for number in range(numbers[texts[-1]]) if number not in found]
    if missing:
        message += f" {len(missing):,} among them were lost, starting with event {missing[0]}."
    if withdrawn:
        message += f" The settings of trials {withdrawn} were lost, so those trials are withdrawn."
    notify(f"{message} Later events may be lost too, as may corrections: check to_frame() against your notes.")


def _content(file: Path) -> bytes:
    """Return the file's pages, with the changes that wait beside it."""
    content = b""

    def copy_pages(connection: sqlite3.Connection) -> None:
        nonlocal content
        check_is_a_study(connection, file)
        content = connection.serialize()

    with suppress(DamagedFile):
        sqlite_file.retry_while_locked(file, lambda: sqlite_file.read(file, copy_pages))
    if len(content) < size_of(file):
        # SQLite cannot use the file, so no thread of ours has a lock on it that closing it would drop.
        content = file.read_bytes()
        with suppress(FileNotFoundError):
            content += Path(f"{file}-wal").read_bytes()
    return content


def _sound_events(content: bytes) -> dict[bytes, int]:
    """Return the text of every event that has the right checksum, with its number."""
    numbers = {}
    for row in _START_OF_A_ROW.finditer(content):
        text_start = len(row["header"])
        text_end = text_start + (_varint(row["text_type"]) - 13) // 2
        checksum_bytes = (0, 1, 2, 3, 4, 6)[ord(row["checksum_type"])]
        record = _record(content, row.start("header"), text_end + checksum_bytes)
        text = record[text_start:text_end]
        if text and zlib.crc32(text) == int.from_bytes(record[text_end:]):
            numbers[text] = _varint(row["number"])
    return numbers


def _record(content: bytes, start: int, size: int) -> bytes:
    """Return the record of a row. Each part of a long one comes with the number of the page that has the next."""
    if size <= _MOST_LOCAL_BYTES:
        return content[start : start + size]
    local = _LEAST_LOCAL_BYTES + (size - _LEAST_LOCAL_BYTES) % (_PAGE_BYTES - _POINTER_BYTES)
    pointer = start + (local if local <= _MOST_LOCAL_BYTES else _LEAST_LOCAL_BYTES)
    record = bytearray(content[start:pointer])
    for _ in range(size // (_PAGE_BYTES - _POINTER_BYTES) + 1):
        page = int.from_bytes(content[pointer : pointer + _POINTER_BYTES])
        pointer = (page - 1) * _PAGE_BYTES
        record += content[pointer + _POINTER_BYTES : pointer + _PAGE_BYTES]
    return bytes(record[:size])


def _varint(encoded: bytes) -> int:
    """Decode one of SQLite's integers, which have seven bits to a byte."""
    value = 0
    for byte in encoded:
        value = value << 7 | byte & 0x7F
    return value


def _with_placeholders(events: list[Event]) -> list[Event]:
    """Return the events, with an `add` that has no setting wherever the first event of a trial is missing."""
    complete = []
    next_id = 0
    for event in events:
        begins_a_trial = event["event"] in ("ask", "add")
        first_id_not_needed = event.get("id", -1) + (0 if begins_a_trial else 1)
        while next_id < first_id_not_needed:
            complete.append({"event": "add", "id": next_id, "params": {}, "time": event["time"]})
            next_id += 1
        if begins_a_trial:
            next_id = max(next_id, event["id"] + 1)
        complete.append(event)
    return complete


def _withdraw_trials_without_a_setting(log: EventLog) -> list[int]:
    """Withdraw the trials whose setting is lost, or belongs to a space that is lost. Return their ids."""
    space = space_from_json(log.events[latest_space_number(log.events)])
    unusable = []
    for record in Trials(log, space).records:
        try:
            space.codes(record.params)
        except ValueError:
            if record.state != "withdrawn":
                unusable.append(record.id)
    withdrawal = {"event": "withdraw", "state": "withdrawn", "value": None, "reason": "Lost in a damaged file."}
    log.append(lambda: [withdrawal | {"id": id} for id in unusable])
    return unusable
