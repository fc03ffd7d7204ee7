"""A run on scripted workers: no finished result is lost, however it ends, and choosing holds nothing up."""

import _thread
import json
import os
import signal
import sqlite3
import threading
import time
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from almab import Choice, Notice, Real, Study
from almab._dispatch.termination import sigterm_as_interrupt
from almab._dispatch.virtual_clock import VirtualClock
from almab._dispatch.wait_for_any import Outcome
from almab._storage.log import Log
from almab._study import clerk, lookahead
from almab._study.clerk import Limits
from almab._study.run import Run

LINE = {"x": Real(0, 1)}


class Pool(VirtualClock):
    """Trial n takes n + 1 seconds. Time stands still while a worker awaits a trial; `before` may hold it too."""

    def __init__(self, workers, before=lambda pool: None, objective=lambda params: params["x"], durations=None):
        durations = iter(range(1, 1000) if durations is None else durations)
        super().__init__(lambda params: (objective(params), next(durations)), workers)
        self.before, self.sent, self.last_ones, self.run = before, [], [], None

    def submit(self, id, job):
        self.sent.append(id)
        super().submit(id, job)

    def wait_any(self):
        time.sleep(0.001)
        run = self.run
        blocked = run._stopping or run._ledger.unsaved or (run._lookahead.error and not run._lookahead._ready)
        if run._halted or not self.busy or (self.busy < self.workers and not blocked and not run._synchronous):
            return []
        return [] if self.before(self) else super().wait_any()

    def wake(self):
        pass

    def finished(self):
        return self.last_ones


def run(study, pool, budget, synchronous=False, fixed=None, **limits):
    pool.run = Run(study._ledger, Limits(budget, **limits), pool.workers, False, synchronous, fixed)
    return pool.run.on(pool)


def once_at(moment, action):
    """Do `action` at that time, and then let nothing more finish."""
    todo = [action]

    def before(pool):
        if pool.now() >= moment and todo:
            todo.pop()()
        return not todo

    return before


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def states(path):
    return Study.open(path).to_frame()["state"].tolist()


@pytest.fixture(autouse=True)
def interruptible():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def ahead(monkeypatch):
    monkeypatch.setattr(lookahead, "depth", lambda workers, durations, costs: 2 * bool(durations))


@pytest.fixture
def disk(monkeypatch):
    """Refuses a commit while `disk.refuses(its texts)`."""
    insert = Log._insert

    def unless_full(log, connection, texts):
        insert(log, connection, texts)
        if log.path.name == "s" and unless_full.refuses("".join(texts)):
            raise OSError("The disk is full.")

    unless_full.refuses = lambda text: False
    monkeypatch.setattr(Log, "_insert", unless_full)
    return unless_full


def test_a_batch_that_is_cut_short_keeps_its_finished_results(tmp_path):
    study = Study(LINE, path=tmp_path / "s")
    with pytest.raises(KeyboardInterrupt):
        run(study, Pool(4, once_at(2, _thread.interrupt_main)), 8, synchronous=True)
    assert states(tmp_path / "s") == ["done", "done", "pending", "pending"]


def test_trials_in_flight_are_stored_after_a_fault_in_the_users_rule(tmp_path):
    def rule(params):
        if pool.now() >= 1:
            raise KeyError("typo")
        return False

    pool = Pool(6)
    study = Study(LINE, path=tmp_path / "s", forbidden=rule)
    for x in (0.2, 0.4, 0.5, 0.8):
        study.add({"x": x}, x)
    with pytest.raises(KeyError, match="typo"):
        run(study, pool, 20)
    assert states(tmp_path / "s") == ["done"] * 10


def test_an_interrupt_within_the_commit_of_a_result_does_not_lose_it(tmp_path, disk):
    def press_stop_twice(text):
        if '"tell"' in text:
            _thread.interrupt_main()
            wait_until(lambda: pool.run._halted)
            time.sleep(0.05)
            _thread.interrupt_main()
            time.sleep(0.05)

    study, pool, disk.refuses = Study(LINE, path=tmp_path / "s"), Pool(2), press_stop_twice
    with pytest.raises(KeyboardInterrupt):
        run(study, pool, 8)
    assert study.history()["event"].tolist() == ["ask", "ask", "tell"]


def test_sigterm_is_an_interrupt_and_the_users_handler_runs_last_and_is_put_back(tmp_path):
    def handler(*_):
        seen.append(states(tmp_path / "s"))

    study, seen, before = Study(LINE, path=tmp_path / "s"), [], signal.signal(signal.SIGTERM, handler)
    pool = Pool(3, once_at(0, lambda: os.kill(os.getpid(), signal.SIGTERM)))
    pool.last_ones = [Outcome(1, 0, 0, 1, 0.5), Outcome(2, 0, 0, 1, reason="SIGTERM", lost=True)]
    try:
        with pytest.raises(KeyboardInterrupt) as caught, sigterm_as_interrupt():
            run(study, pool, 8)
    finally:
        assert signal.signal(signal.SIGTERM, before) is handler
    assert (caught.value.code, seen) == (143, [["pending", "done", "pending"]])


@pytest.mark.parametrize("event", ['"tell"', '"ask"'])
def test_a_run_outlasts_a_disk_that_is_full_for_a_while(tmp_path, disk, monkeypatch, event):
    monkeypatch.setattr(clerk, "_SILENT_SECONDS", 0)
    study, pool, refusals = Study(LINE, path=tmp_path / "s"), Pool(3), [True] * 9
    disk.refuses = lambda text: pool.now() > 1 and event in text and refusals and refusals.pop()
    with pytest.warns(Notice) as notices:
        assert "budget" in run(study, pool, 7)
    assert ["disk is full" in str(each.message) for each in notices] == [True, False]
    trials = Study.open(tmp_path / "s").to_frame()
    assert (pool.sent, trials["value"].tolist()) == (list(range(7)), trials["x"].tolist())


@pytest.mark.parametrize("remedy", ["save", "move", "ask", "tell"])
def test_results_that_the_file_will_not_take_are_held_and_shown(tmp_path, disk, monkeypatch, remedy):
    monkeypatch.setattr(clerk, "_RETRY_SECONDS", 0)
    study, pool = Study(LINE, path=(path := tmp_path / "s")), Pool(3)
    disk.refuses = lambda text: '"tell"' in text
    with pytest.raises(OSError, match="disk is full") as caught:
        run(study, pool, 7)
    settings = [trial.params["x"] for trial in study.pending()]
    assert all(f"trial {id}, {{'x': {x}}}: {x}" in str(caught.value) for id, x in enumerate(settings))
    assert (study.unsaved()["value"].tolist(), pool.sent) == (settings, [0, 1, 2])
    assert "3 unsaved" in repr(study)
    if remedy == "move":
        study.save(path := tmp_path / "elsewhere")
    else:
        disk.refuses = lambda text: False
        if remedy == "tell":  # copied from the error by hand
            study.tell(0, settings[0])
        study.ask() if remedy == "ask" else study.save()
    assert Study.open(path).to_frame()["value"][:3].tolist() == settings
    assert study.unsaved().empty


def test_an_interrupt_shows_the_results_that_are_held(tmp_path, disk):
    study, disk.refuses = Study(LINE, path=tmp_path / "s"), lambda text: '"tell"' in text
    with pytest.raises(KeyboardInterrupt) as caught:
        run(study, Pool(3, once_at(2, _thread.interrupt_main)), 7)
    assert caught.value.__notes__[0].count("  trial ") == len(study.unsaved()) == 2


def test_a_file_that_is_deleted_under_a_run_costs_no_result(tmp_path, monkeypatch):
    monkeypatch.setattr(clerk, "_RETRY_SECONDS", 0)
    study = Study(LINE, path=tmp_path / "s")
    with pytest.raises(OSError, match="not in the file"):
        run(study, Pool(2, lambda pool: pool.now() >= 2 and (tmp_path / "s").unlink(missing_ok=True)), 9)
    study.save(tmp_path / "new")
    assert states(tmp_path / "new") == ["done"] * 4


def test_a_commit_that_held_despite_its_error_is_not_made_twice(tmp_path, monkeypatch):
    study, transaction = Study(LINE, path=tmp_path / "s"), Log._transaction
    study._ledger.unsaved[0] = Outcome(study.ask().id, 0, 1.0, 2.0, 0.5)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Log, "_transaction", lambda *given, **named: transaction(*given, **named) or 1 / 0)
        study.save()
    study.save()
    assert study.history()["event"].tolist() == ["ask", "tell"]


def test_a_reader_does_not_stall_a_run(tmp_path):
    study = Study(LINE, path=tmp_path / "s")
    with closing(sqlite3.connect(tmp_path / "s", isolation_level=None)) as reader, warnings.catch_warnings():
        warnings.simplefilter("error", Notice)
        reader.execute("BEGIN")
        assert reader.execute("SELECT count(*) FROM events").fetchall() == [(1,)]
        run(study, Pool(2), 6)
        assert states(tmp_path / "s") == ["done"] * 6


def test_a_run_goes_on_when_its_keeper_dies(tmp_path):
    study = Study(LINE, path=tmp_path / "s")
    run(study, Pool(2, lambda pool: pool.now() == 2 and study._ledger.log._keeper._process.kill()), 6)
    assert list(tmp_path.iterdir()) == [tmp_path / "s"]
    assert states(tmp_path / "s") == ["done"] * 6


def test_results_are_stored_and_trials_sent_while_a_choice_takes_its_time(tmp_path, ahead, monkeypatch):
    study = Study(LINE, path=tmp_path / "s")
    suggest, thinking, seen = study._ledger.policy.suggest, threading.Event(), []

    def slow_at_the_sixth(history, request):
        if len(history.notes) == 5:
            thinking.set()
            wait_until(lambda: len(pool.sent) == 5)
            seen.extend(states(tmp_path / "s"))
        return suggest(history, request)

    monkeypatch.setattr(study._ledger.policy, "suggest", slow_at_the_sixth)
    run(study, pool := Pool(3, lambda pool: pool.now() >= 1 and not thinking.is_set()), 8)
    assert seen[:2] == ["done", "done"]


def test_suggestions_made_ahead_leave_nothing_behind(ahead):
    study = Study(LINE)
    pool = Pool(2, lambda pool: pool.now() and not pool.run._stopping and len(pool.run._lookahead._ready) < 2)
    assert "target" in run(study, pool, 100, target=0.99)
    assert len(pool.run._lookahead._ready) == 2
    assert study.to_frame()["state"].tolist() == ["done"] * len(pool.sent)


def chosen_again(events, position):
    """As docs/interface.md says: from the events that the ask had seen, and the asks between those and itself."""
    event, log = events[position], Log(None)
    log.events = events[: event["seen"]] + [e for e in events[event["seen"] : position] if e["event"] == "ask"]
    ledger = Study._holding(log, Study({"x": Real(0, 1), "k": Choice(["a", "b"])})._ledger.space)._ledger
    return json.loads(json.dumps(ledger.suggest(event["budget"], event.get("fixed")).event))


@pytest.mark.parametrize(("method", "fixed"), [("auto", None), ("paper", None), ("auto", {"k": "b"})])
def test_every_choice_follows_from_the_log_though_others_write_to_it(tmp_path, ahead, method, fixed):
    def meddle(pool):
        if (
            pool.now()
            and not pool.run._stopping
            and not (pool.run._lookahead._ready or pool.run._lookahead._exhausted)
        ):
            return True
        if action := actions.pop(len(pool.sent), None):
            action(Study.open(tmp_path / "s"))
        return False

    actions = {8: lambda other: other.add({"x": 0.3, "k": "a"}, 0.9), 12: lambda other: other.correct(0, -1.0)}
    study = Study({"x": Real(0, 1), "k": Choice(["a", "b"])}, method=method, workers=3, path=tmp_path / "s")
    pool = Pool(3, meddle, lambda params: np.sin(6 * params["x"]), np.random.default_rng(0).lognormal(0, 1, 99))
    run(study, pool, 18, fixed=fixed)
    events = Log.open(tmp_path / "s").events
    asks = [position for position, event in enumerate(events) if event["event"] == "ask"]
    assert (len(asks), actions) == (17, {})
    assert sum(any(e["event"] == "tell" for e in events[events[at]["seen"] : at]) for at in asks) >= 8
    for position in asks:
        again = chosen_again(events, position)
        assert [again[key] for key in ("id", "params", "note")] == [
            events[position][key] for key in ("id", "params", "note")
        ]


def test_a_suggestion_is_dropped_if_the_space_changes_before_it_is_taken():
    study = Study(LINE)
    suggestion = study._ledger.suggest(None, None)
    study.change_space({"x": Real(2, 3)})
    record, stood = study._ledger.accept(suggestion)
    assert not stood
    assert record.params["x"] >= 2


def test_no_candidate_is_sent_twice_by_choosing_ahead(ahead):
    study = Study(pd.DataFrame({"x": range(14)}), repeats=False)
    assert "repeats are turned off" in run(study, Pool(3), 50)
    assert sorted(study.to_frame()["x"]) == list(range(14))


@pytest.mark.parametrize(
    ("workers", "duration", "cost", "held"),
    [(4, 3600, 2, 0), (1, 0.5, 0.1, 0), (4, 0.5, 0.02, 1), (4, 0.5, 0.3, 4), (32, 2, 0.05, 3), (900, 600, 1, 4)],
)
def test_settings_are_chosen_ahead_only_where_workers_would_wait(workers, duration, cost, held):
    assert lookahead.depth(workers, [duration], [cost]) == held


def test_a_lost_trial_says_nothing_of_its_setting_and_is_no_failure_in_a_row():
    study = Study(pd.DataFrame({"x": [0, 1]}), repeats=False)
    first, second = study.ask(), study.ask()
    client = Run(study._ledger, Limits(9, failures=2), 2, False, False, None)
    client.tell([Outcome(0, 0, 0, 1, reason="crash"), Outcome(1, 1, 0, 1, reason="node", lost=True)])
    assert not client.clerk.gave_up
    assert study.to_frame()["state"].tolist() == ["failed", "failed"]
    assert study.ask().params == second.params != first.params
