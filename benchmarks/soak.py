"""Kill the driver at random moments, and check the study file against the objective's own record. Linux only.

Every reading is a fresh random number, so a stored value names the one evaluation that gave it. Each part ends
with two controls, a lost result and an undeclared repeat, which the check must find.
Only processes that this script started are signalled.
"""

import argparse
import json
import multiprocessing
import os
import random
import resource
import secrets
import shutil
import signal
import sqlite3
import sys
import tempfile
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

import almab
from almab.core.ray.cluster import ray_session

SPACE = {"x": almab.Real(0, 1), "y": almab.Real(0, 1)}
VERSION_1 = Path(__file__).parents[1] / "tests/stored/version1_auto.sqlite"
FORK = multiprocessing.get_context("fork")  # a driver is then ready at once, with everything imported
Say = Callable[..., None]


def setting(params: Any) -> str:
    return json.dumps(dict(params), sort_keys=True)


@dataclass
class Subject:
    """A study file, and all that is known of it from outside."""

    path: Path
    asked: dict[int, str] = field(default_factory=dict)
    told: dict[int, float] = field(default_factory=dict)
    begun: list[tuple[int, str]] = field(default_factory=list)  # process, setting
    readings: dict[float, tuple[str, int]] = field(default_factory=dict)  # -> setting, place in `begun`
    reruns: Counter[str] = field(default_factory=Counter)
    inherited: int = 0
    workers_lost: int = 0

    def hear(self, word: str, *rest: Any) -> None:
        if word == "asked":
            self.asked[rest[0]] = rest[1]
        elif word == "told":
            self.told[rest[0]] = rest[1]
        elif word == "begun":
            self.begun.append((rest[0], rest[1]))
        elif word == "read":
            place = max(at for at, each in enumerate(self.begun) if each[0] == rest[0])
            self.readings[rest[1]] = self.begun[place][1], place

    def faults(self, on_workers: bool) -> list[str]:
        study = almab.Study.open(self.path)
        trials, events = study.to_frame()[self.inherited :], study.history()
        settings = {id: setting(params) for id, params in events.query("event == 'ask'")[["id", "params"]].values}
        values = trials.query("state == 'done'")["value"].to_dict()
        faults = [f"lost: the ask of trial {id}" for id, each in self.asked.items() if settings.get(id) != each]
        faults += [f"lost: the result of trial {id}" for id, each in self.told.items() if values.get(id) != each]
        faults += [
            f"wrong: the result of trial {id}"
            for id, value in values.items()
            if self.readings.get(value, [None])[0] != settings[id]
        ]
        allowed = Counter(settings[id] for id in trials["id"]) + self.reruns
        faults += [f"repeated: {each}" for each in Counter(each for _, each in self.begun) - allowed]
        if on_workers:  # a worker gets its next trial only when its last result is stored
            last = {process: at for at, (process, _) in enumerate(self.begun)}
            stored = set(study.to_frame()["value"])  # a version 1 file's pending trial may have been run too
            faults += [
                f"lost: the reading at {each}, though its worker went on"
                for value, (each, at) in self.readings.items()
                if at != last[self.begun[at][0]] and value not in stored
            ]
        if (failed := (trials["state"] == "failed").sum()) > self.workers_lost:
            faults.append(f"wrong: {failed} trials failed, but {self.workers_lost} workers were lost")
        return faults

    def drop_the_last_result(self) -> None:
        with closing(sqlite3.connect(self.path)) as connection, connection:
            last = 'SELECT max(number) FROM events WHERE json LIKE \'%"event": "tell"%\''
            connection.execute(f"DELETE FROM events WHERE number >= ({last})")


def evaluate(say: Say, params: dict, seconds: float = 0.0) -> float:
    say("begun", os.getpid(), setting(params))
    time.sleep(seconds * random.expovariate(1))
    say("read", os.getpid(), reading := random.random())
    return reading


class Child:
    """A forked process that runs `work(say)`. What it says comes by a pipe, which a full disk does not stop."""

    def __init__(self, work: Callable[[Say], object]) -> None:
        self._pipe, far = FORK.Pipe(duplex=False)
        self.process = FORK.Process(target=self._main, args=(work, far))
        self.process.start()
        self.handle = psutil.Process(self.process.pid)
        far.close()

    @staticmethod
    def _main(work: Callable[[Say], object], pipe: Connection) -> None:
        warnings.simplefilter("ignore")
        signal.signal(signal.SIGINT, signal.default_int_handler)
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        os.dup2(1, 2)
        try:
            work(lambda *words: pipe.send(words))
        except Exception as error:
            pipe.send(("error", repr(error)))

    def said(self, seconds: float = 0.0) -> Iterator[tuple]:
        with suppress(EOFError):
            while self._pipe.poll(seconds):
                yield self._pipe.recv()
                seconds = 0

    def end(self, how: signal.Signals) -> None:
        self.handle.send_signal(how)
        until(lambda: not is_alive(self.handle), "the driver to end")
        self.process.join()


def is_alive(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def until(condition: Callable[[], object], what: str) -> None:
    deadline, pause = time.monotonic() + 180, 0.001
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited in vain for {what}.")
        time.sleep(pause := min(2 * pause, 0.05))


@contextmanager
def full_disk(driver: psutil.Process, small_disk: Path | None) -> Iterator[None]:
    """Really fill `small_disk`. Without one, forbid the driver to write to any file."""
    if small_disk:
        with suppress(OSError), open(small_disk / "ballast", "wb", buffering=0) as ballast:
            while ballast.write(bytes(4096)):
                pass
        yield
        (small_disk / "ballast").unlink()
    else:
        limits = driver.rlimit(resource.RLIMIT_FSIZE)
        driver.rlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
        yield
        with suppress(psutil.NoSuchProcess):
            driver.rlimit(resource.RLIMIT_FSIZE, limits)


def at_the_bench(subject: Subject, repeat: bool, say: Say) -> None:
    study = almab.Study.open(subject.path)

    def persistently(name: str, call: Callable[[], Any]) -> Any:
        while True:
            say("in", name)
            try:
                return call()
            except OSError:
                say("refused")
                time.sleep(0.005)

    while True:
        trial = persistently("ask", study.ask)
        say("asked", trial.id, setting(trial.params))
        for _ in range(1 + repeat):
            value = evaluate(say, trial.params)
        persistently("tell", partial(study.tell, trial.id, value))
        say("told", trial.id, value)


class Soak:
    def __init__(self, folder: Path, small_disk: Path | None) -> None:
        self.folder, self.small_disk = folder, small_disk
        self.counts: Counter[str] = Counter()
        self.faults: list[str] = []

    def subject(self, number: int, cramped: bool) -> Subject:
        path = Path(tempfile.mkdtemp(dir=(cramped and self.small_disk) or self.folder), "study")
        if number % 4 == 3:
            self.counts["version 1 files"] += 1
            return Subject(path, inherited=len(almab.Study.open(shutil.copy(VERSION_1, path)).to_frame()))
        # With nothing to fit, more of the time goes into commits.
        surrogate = almab.GP("rbf", 0.2, 0.1, 0.1) if number % 4 else None
        method = "paper" if number % 4 == 2 else "auto"
        almab.Study(SPACE, method=method, workers=3, seed=number, surrogate=surrogate, path=path, repeats=False)
        return Subject(path)

    def hear(self, subject: Subject, driver: Child, seconds: float = 0.0) -> list[tuple]:
        for words in (heard := list(driver.said(seconds))):
            subject.hear(*words)
            self.counts["commits refused"] += words[0] == "refused"
            self.faults += [f"error: {words[1]}"] if words[0] == "error" else []
        return heard

    def kill_at_the_bench(self, subject: Subject, cramped: bool = False, repeat: bool = False) -> None:
        driver = Child(partial(at_the_bench, subject, repeat))
        heard = self.hear(subject, driver, 60)

        def listened() -> list[tuple]:
            heard.extend(self.hear(subject, driver))
            return heard

        results = random.randint(repeat, 2)
        until(lambda: sum(words[0] == "told" for words in listened()) >= results, "a result")
        time.sleep(random.uniform(0, 0.08))
        if cramped:
            self.counts["full disks"] += 1
            with full_disk(driver.handle, self.small_disk):
                time.sleep(random.uniform(0, 0.1))
                if random.random() < 0.5:
                    driver.handle.kill()
            time.sleep(random.uniform(0, 0.05))
        driver.end(signal.SIGKILL)
        self.counts["kills in " + [words[1] for words in listened() if words[0] == "in"][-1]] += 1

    def kill_in_a_run(
        self, subject: Subject, number: int, host: tuple[psutil.Process, str], how: signal.Signals, rerun: str
    ) -> None:
        """`number` decides what else goes wrong. `rerun` of pending trials is "asked", "unasked" or ""."""
        diary, own_ray = self.folder / "diary", number % 10 == 9
        diary.write_text("")
        if rerun == "asked":
            pending = almab.Study.open(subject.path).pending()
            subject.reruns.update(setting(trial.params) for trial in pending)
        driver = Child(partial(in_a_run, subject, diary, "local" if own_ray else host[1], bool(rerun)))

        def entries() -> list[list]:
            return [json.loads(line) for line in diary.read_text().splitlines(True) if line.endswith("\n")]

        def workers() -> list[psutil.Process]:
            named = {entry[1] for entry in entries()}
            return [each for each in (driver.handle if own_ray else host[0]).children(True) if each.pid in named]

        def pause(most: float) -> None:
            time.sleep(random.uniform(0, most))
            self.hear(subject, driver)

        def goes_on() -> None:
            before = len(entries())
            until(lambda: len(entries()) > before + 6, "the run to go on")
            self.hear(subject, driver)

        def end() -> None:
            family = driver.handle.children(True)
            writers = workers()
            driver.end(how)
            self.counts[how.name] += 1
            until(lambda: not any(map(is_alive, writers)), "the workers to end")
            for each in family:  # Ray's agents would take a minute
                with suppress(psutil.NoSuchProcess):
                    each.kill()

        goes_on()
        pause(0.5)
        if number % 3 == 0 and (victims := workers()):
            random.choice(victims).send_signal(random.choice([signal.SIGKILL, signal.SIGTERM]))
            subject.workers_lost += 1
            self.counts["workers lost"] += 1
            goes_on()
            pause(3)
        if number % 5 == 0:
            self.counts["full disks"] += 1
            with full_disk(driver.handle, self.small_disk):
                time.sleep(1)
                before = len(entries())
                time.sleep(0.5)
                self.counts["runs that a full disk held up"] += len(entries()) == before
                if number % 10 == 0:
                    end()
            if number % 10:
                goes_on()
        if is_alive(driver.handle):
            pause(0.5)
            end()
        self.hear(subject, driver)
        for entry in entries():
            subject.hear(*entry)

    def check(self, subject: Subject, on_workers: bool) -> None:
        self.faults += [each for each in subject.faults(on_workers) if each not in self.faults]

    def retire(self, subject: Subject) -> None:
        self.counts["evaluations"] += len(subject.begun)
        self.counts["results acknowledged"] += len(subject.told)
        shutil.rmtree(subject.path.parent)

    def bench(self, kills: int) -> None:
        for number, first in enumerate(range(0, kills, 25)):
            subject = self.subject(number, cramped := number % 5 == 0)
            for _ in range(min(25, kills - first)):
                self.kill_at_the_bench(subject, cramped and random.random() < 0.5)
                self.check(subject, False)
            self.retire(subject)
        self.report("ask and tell")
        self.kill_at_the_bench(subject := self.subject(1, False), repeat=True)
        self.controls(subject, False)

    def runs(self, kills: int) -> None:
        """A fifth as many again end by SIGTERM or an interrupt. Most drivers join one Ray, which is quicker."""
        endings = [signal.SIGKILL] * kills + [signal.SIGTERM, signal.SIGINT] * (kills // 10)
        host = Child(host_ray)
        try:
            ray = host.handle, next(host.said(180))[1]
            for first in range(0, len(endings), 5):
                subject = self.subject(first // 5, True)
                for number, how in enumerate(endings[first : first + 5], first):
                    self.kill_in_a_run(subject, number, ray, how, "asked" * (number % 5 in (2, 4)))
                    self.check(subject, True)
                self.retire(subject)
            self.report("run")
            subject = self.subject(1, False)
            for rerun in ("", "unasked"):
                self.kill_in_a_run(subject, 1, ray, signal.SIGKILL, rerun)
            self.controls(subject, True)
        finally:
            host.end(signal.SIGTERM)

    def controls(self, subject: Subject, on_workers: bool) -> None:
        repeat = any(each.startswith("repeated") for each in subject.faults(on_workers))
        loss = False
        while not loss and (almab.Study.open(subject.path).to_frame()["state"] == "done").any():
            subject.drop_the_last_result()  # the very last may not have been acknowledged
            loss = any(each.startswith("lost: the result") for each in subject.faults(on_workers))
        print(f"  controls: an undeclared repeat was found: {repeat}; a deleted result was found: {loss}")
        self.faults += ["The check missed a control."] * (not (repeat and loss))
        self.counts.clear()

    def report(self, part: str) -> None:
        counts = ", ".join(f"{count:,} {name}" for name, count in sorted(self.counts.items()) if count)
        print(f"{part}: {counts}; {len(self.faults)} faults", flush=True)


def host_ray(say: Say) -> None:
    with ray_session("local") as ray:
        say("address", ray.get_runtime_context().gcs_address)
        signal.pause()


def in_a_run(subject: Subject, diary: Path, address: str, rerun: bool, say: Say) -> None:
    def note(*words: Any) -> None:
        with diary.open("a") as file:
            file.write(json.dumps(words) + "\n")

    def acknowledge() -> None:
        """Whatever the study has shown as done."""
        shown: set[int] = set()
        while True:
            time.sleep(0.1)
            with suppress(OSError):
                done = study.to_frame()[subject.inherited :].query("state == 'done'")["value"]
                for id in set(done.index) - shown:
                    say("told", id, done[id])
                    shown.add(id)

    study = almab.Study.open(subject.path)
    threading.Thread(target=acknowledge, daemon=True).start()
    objective = partial(evaluate, note, seconds=0.2)
    study.run(objective, 5000, workers=3, rerun_pending=rerun, address=address, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bench-kills", type=int, default=1000)
    parser.add_argument("--run-kills", type=int, default=50)
    parser.add_argument("--small-disk", type=Path, help="a folder on a file system of under 64 MB, to fill")
    options = parser.parse_args()
    if options.small_disk and shutil.disk_usage(options.small_disk).total > 64 * 2**20:
        parser.error("--small-disk is too large to fill.")
    import ray  # noqa: F401  (once, for all the drivers)

    almab.Study(SPACE).ask()
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(RAY_TMPDIR=folder, RAY_AUTH_TOKEN=secrets.token_hex())
        soak = Soak(Path(folder), options.small_disk)
        try:
            soak.bench(options.bench_kills) if options.bench_kills else None
            soak.runs(options.run_kills) if options.run_kills else None
        finally:
            for child in multiprocessing.active_children():
                child.kill()
    sys.exit("\n".join(soak.faults) or 0)


if __name__ == "__main__":
    main()
