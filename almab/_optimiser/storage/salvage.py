"""Copy whatever is sound in a damaged study file to a new one."""

import json
import shutil
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path

from almab._optimiser.space.serialization import space_from_json
from almab._optimiser.storage.event_log import (
    Event,
    EventLog,
    FilePath,
    check_is_a_study,
    existing_file,
    is_intact,
)
from almab._optimiser.storage.sqlite_file import size_of
from almab._optimiser.storage.trials import Trials, latest_space_number
from almab.core.errors import notify

# No event takes fewer bytes than this, which limits how many a file can hold.
_SMALLEST_EVENT_BYTES = 40
# SQLite will not read a page that is cut short, so the copy is padded to a multiple of its largest page size.
_LARGEST_PAGE_BYTES = 65_536


def salvage(damaged: FilePath, new: FilePath) -> None:
    """Write the sound events of `damaged` to `new`, and warn of what is missing. Trials keep their ids."""
    file = existing_file(damaged)
    sound = _sound_events(file)
    if 0 not in sound:
        raise ValueError(f"Nothing can be saved from {file.name}: the event that defines the study is damaged.")
    log = EventLog()
    log.events = _with_placeholders(list(sound.values()))
    withdrawn = _withdraw_trials_without_a_setting(log)
    log.move(new)

    message = f"{len(sound):,} sound events of {file.name} were saved to {Path(new).name}."
    missing = [number for number in range(max(sound)) if number not in sound]
    if missing:
        message += f" {len(missing):,} among them were lost, starting with event {missing[0]}."
    if withdrawn:
        message += f" The settings of trials {withdrawn} were lost, so those trials are withdrawn."
    notify(f"{message} Later events may be lost too, as may corrections: check to_frame() against your notes.")


def _sound_events(file: Path) -> dict[int, Event]:
    """Return every event that can be read and has the right checksum, by its number."""
    events = {}
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy")
        for suffix in ("", "-wal", "-journal"):
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{file}{suffix}", f"{copy}{suffix}")
        with copy.open("ab") as padded:
            padded.write(bytes(-size_of(copy) % _LARGEST_PAGE_BYTES))
        with closing(sqlite3.connect(copy)) as connection, suppress(sqlite3.DatabaseError):
            connection.text_factory = bytes
            connection.execute("PRAGMA writable_schema = ON")  # This lets SQLite read a file that is too short.
            check_is_a_study(connection, file)
            # A scan of the table would end at the first bad page, so each event is looked up by itself.
            for number in range((size_of(copy) + size_of(copy, "-wal")) // _SMALLEST_EVENT_BYTES):
                with suppress(sqlite3.DatabaseError):
                    row = connection.execute(
                        "SELECT json, crc32 FROM events WHERE number = ?", [number]
                    ).fetchone()
                    if row is not None and is_intact(*row):
                        events[number] = json.loads(row[0])
    return events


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
