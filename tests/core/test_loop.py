"""A run on scripted workers: no finished result is lost, however it ends."""

import _thread
import json
import os
import signal
import sqlite3
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from almab import GP, Bound, Choice, Notice, Real, Study
from almab._optimiser.storage import event_log, sqlite_file
from almab._optimiser.storage.event_log import EventLog
from almab._optimiser.study import run as running
from almab._optimiser.study.run import Run
from almab._optimiser.study.stopping import StoppingRules
from almab.core.ray.interrupts import sigterm_as_interrupt
from almab.core.virtual_clock import VirtualClock
from almab.core.wait_for_any import Outcome

LINE = {"x": Real(0, 1)}


class Pool(VirtualClock):
    """Trial n takes n + 1 seconds. Time stands still for as long as `before` returns True."""

    def __init__(self, workers, before=lambda pool: None, objective=lambda params: params["x"], durations=None):
        durations = iter(range(1, 1000) if durations is None else durations)
        super().__init__(lambda params: (objective(params), next(durations)), workers)
        self.before, self.sent, self.last_ones, self.run = before, [], [], None

    def submit(self, id, job):
        self.sent.append(id)
        super().submit(id, job)

    def wait_any(self):
        time.sleep(0.001)
        if not self.busy or self.before(self):
            return []
        return super().wait_any()

    def finished(self):
        return self.last_ones


def run(study, pool, budget, synchronous=False, fixed=None, rerun_pending=False, **limits):
    stopping = StoppingRules(budget, **limits)
    pool.run = Run(study._suggester, study._unsaved, stopping, fixed, rerun_pending, synchronous)
    return pool.run.on(pool)


def once_at(moment, action):
    """Do `action` at that time, and then let nothing more finish."""
    todo = [action]

    def before(pool):
        if pool.now() >= moment and todo:
            todo.pop()()
        return not todo

    return before


def states(path):
    return Study.open(path).to_frame()["state"].tolist()


@pytest.fixture(autouse=True)
def interruptible():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def ahead(monkeypatch):
    monkeypatch.setattr(running, "is_worth_choosing_ahead", lambda *_: True)


@pytest.fixture
def disk(monkeypatch):
    """Refuses a commit while `disk.refuses(its texts)`."""
    insert = event_log._insert

    def unless_full(connection, texts, first_number):
        insert(connection, texts, first_number)
        if first_number > 0 and unless_full.refuses("".join(texts)) and file_name(connection) == "s":
            raise OSError("The disk is full.")

    def file_name(connection):
        return os.path.basename(connection.execute("PRAGMA database_list").fetchone()[2]).decode()

    unless_full.refuses = lambda text: False
    monkeypatch.setattr(event_log, "_insert", unless_full)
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
    monkeypatch.setattr(sqlite_file, "SILENT_SECONDS", 0)
    study, pool, refusals = Study(LINE, path=tmp_path / "s"), Pool(3), [True] * 9
    disk.refuses = lambda text: pool.now() > 1 and event in text and refusals and refusals.pop()
    with pytest.warns(Notice) as notices:
        assert "budget" in run(study, pool, 7)
    assert ["disk is full" in str(each.message) for each in notices] == [True, False]
    trials = Study.open(tmp_path / "s").to_frame()
    assert (pool.sent, trials["value"].tolist()) == (list(range(7)), trials["x"].tolist())


@pytest.mark.parametrize("remedy", ["save", "move", "ask", "tell"])
def test_results_that_the_file_will_not_take_are_held_and_shown(tmp_path, disk, monkeypatch, remedy):
    monkeypatch.setattr(running, "_RETRY_SECONDS", 0)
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
    monkeypatch.setattr(running, "_RETRY_SECONDS", 0)
    study = Study(LINE, path=tmp_path / "s")
    with pytest.raises(OSError, match="not in the file"):
        run(study, Pool(2, lambda pool: pool.now() >= 2 and (tmp_path / "s").unlink(missing_ok=True)), 9)
    study.save(tmp_path / "new")
    assert states(tmp_path / "new") == ["done"] * 4


def test_a_commit_that_held_despite_its_error_is_not_made_twice(tmp_path, monkeypatch):
    study, transaction = Study(LINE, path=tmp_path / "s"), sqlite_file.write
    study._unsaved[0] = Outcome(study.ask().id, 0, 1.0, 2.0, 0.5)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(sqlite_file, "write", lambda *given, **named: transaction(*given, **named) or 1 / 0)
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


def test_an_interrupt_ends_a_slow_choice_at_once_and_keeps_the_results_that_came_meanwhile(tmp_path):
    def rule(params):
        if pool.now() >= 1:
            pool.last_ones = [Outcome(5, 1, 0, 2, 0.5)]
            _thread.interrupt_main()
            for _ in range(6000):
                time.sleep(0.01)
            pytest.fail("The interrupt was held back.")
        return False

    pool = Pool(3)
    study = Study(LINE, method="paper", surrogate=GP("rbf", 0.2, 1, 0.1), path=tmp_path / "s", forbidden=rule)
    for x in (0.2, 0.4, 0.5, 0.8):
        study.add({"x": x}, x)
    with pytest.raises(KeyboardInterrupt):
        run(study, pool, 20)
    assert states(tmp_path / "s")[4:] == ["done", "done", "pending"]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_rule_may_read_the_study_while_another_thread_does(tmp_path, ahead):
    def rule(params):
        if studies and len(studies[0].pending()) > 99:
            return True
        return params["x"] > 0.8

    studies = []
    studies.append(study := Study({"x": Real(0, 1, step=0.1), "m": Real(0, 1, measured=True)}, forbidden=rule))
    study.save(tmp_path / "s")
    with ThreadPoolExecutor(1) as other:
        fixed = iter(np.linspace(0, 1, 99))  # Each new value makes the study try the rule again.
        running = other.submit(run, study, Pool(3), 12, fixed=lambda: {"m": next(fixed)})
        while not running.done():
            study.to_frame()
        assert "budget" in running.result()
    assert study.to_frame()["m"].tolist() == np.linspace(0, 1, 99)[:12].tolist()


def test_a_rule_may_not_change_the_study():
    studies = []
    studies.append(Study(LINE, forbidden=lambda params: bool(studies and studies[0].add(params, 1.0))))
    with pytest.raises(RuntimeError, match="must not change"):
        studies[0].ask()


def test_a_setting_that_was_chosen_ahead_leaves_nothing_behind(ahead):
    study, pool = Study(LINE), Pool(2)
    assert "target" in run(study, pool, 100, target=0.99)
    assert pool.run._chosen_ahead is not None
    assert study.to_frame()["state"].tolist() == ["done"] * len(pool.sent)


def chosen_again(events, position):
    """As docs/storage.md says: from the events that the ask had seen, its budget and its fixed values."""
    event, log = events[position], EventLog()
    log.events = events[: event["seen"]]
    study = Study._from_log(log, Study({"x": Real(0, 1), "k": Choice(["a", "b"])})._trials.space)
    return json.loads(json.dumps(study._suggester.choose(fixed=event.get("fixed"), budget=event["budget"])[0]))


@pytest.mark.parametrize(("method", "fixed"), [("auto", None), ("paper", None), ("auto", {"k": "b"})])
def test_every_choice_follows_from_the_log_though_others_write_to_it(tmp_path, ahead, method, fixed):
    def meddle(pool):
        if action := actions.pop(len(pool.sent), None):
            action(Study.open(tmp_path / "s"))
        return False

    actions = {8: lambda other: other.add({"x": 0.3, "k": "a"}, 0.9), 12: lambda other: other.correct(0, -1.0)}
    study = Study({"x": Real(0, 1), "k": Choice(["a", "b"])}, method=method, workers=3, path=tmp_path / "s")
    pool = Pool(3, meddle, lambda params: np.sin(6 * params["x"]), np.random.default_rng(0).lognormal(0, 1, 99))
    run(study, pool, 18, fixed=fixed)
    events = EventLog.open(tmp_path / "s").events
    asks = [position for position, event in enumerate(events) if event["event"] == "ask"]
    assert (len(asks), actions) == (17, {})
    assert sum(any(e["event"] == "tell" for e in events[events[at]["seen"] : at]) for at in asks) >= 8
    for position in asks:
        again = chosen_again(events, position)
        assert [again[key] for key in ("id", "params", "note")] == [
            events[position][key] for key in ("id", "params", "note")
        ]


def test_a_setting_that_was_chosen_ahead_is_dropped_if_the_space_changes(ahead):
    def narrow(pool):
        if pool.run._chosen_ahead and not sent_before:
            sent_before.append(len(pool.sent))
            study.change_space({"x": Real(2, 3)})

    study, sent_before = Study(LINE), []
    run(study, Pool(2, narrow), 8)
    assert study.to_frame()["x"][sent_before[0] :].min() >= 2


def test_a_setting_that_was_chosen_ahead_is_dropped_if_it_fails_meanwhile(ahead):
    def fail_everything_from_now(pool):
        if pool.now() >= 6:
            pool._running = [(*key, replace(outcome, reason="crash")) for *key, outcome in pool._running]

    study = Study({"x": Choice(["a", "b", "c"])})
    run(study, Pool(2, fail_everything_from_now, objective=lambda params: 1.0), 30)
    failed = set()
    for event in study.history().itertuples():
        if event.event == "ask":
            assert event.params["x"] not in failed
        elif event.event == "fail":
            failed.add(study.to_frame()["x"][event.id])
    assert len(failed) == 3


def test_no_candidate_is_sent_twice_by_choosing_ahead(ahead):
    study = Study(pd.DataFrame({"x": range(14)}), repeats=False)
    assert "repeats are turned off" in run(study, Pool(3), 50)
    assert sorted(study.to_frame()["x"]) == list(range(14))


@pytest.mark.parametrize(
    ("workers", "duration", "cost", "is_worth_it"),
    [(4, 3600, 2, False), (1, 0.5, 0.1, False), (4, 0.5, 0.02, True), (32, 2, 0.05, True), (900, 600, 1, True)],
)
def test_settings_are_chosen_ahead_only_where_workers_would_wait(workers, duration, cost, is_worth_it):
    assert running.is_worth_choosing_ahead(workers, duration, cost) == is_worth_it


def test_a_lost_trial_says_nothing_of_its_setting_and_is_no_failure_in_a_row():
    study = Study(pd.DataFrame({"x": [0, 1]}), repeats=False)
    first, second = study.ask(), study.ask()
    client = Run(study._suggester, study._unsaved, StoppingRules(9, max_failures=2))
    assert not client.tell([Outcome(0, 0, 0, 1, reason="crash"), Outcome(1, 1, 0, 1, reason="node", lost=True)])
    assert study.to_frame()["state"].tolist() == ["failed", "failed"]
    assert study.ask().params == second.params != first.params


@pytest.mark.parametrize(
    ("goal", "result", "is_reached"),
    [
        ("maximize", Bound(at_most=10), False),
        ("maximize", Bound(at_least=10), True),
        ("maximize", Bound(at_least=7), False),
        ("minimize", Bound(at_least=1), False),
        ("minimize", Bound(at_most=8), True),
    ],
)
def test_a_bound_reaches_the_target_only_if_it_guarantees_it(goal, result, is_reached):
    reason = run(Study(LINE, goal), Pool(1, objective=lambda params: result), 3, target=8)
    assert ("target" in reason) == is_reached


@pytest.mark.parametrize(
    "change",
    [
        {"space": {"x": Real(0, 0.5), "k": Choice(["a", "b"])}},
        {"space": {"x": Real(0, 1, step=0.25), "k": Choice(["a", "b"])}},
        {"space": {"x": Real(0, 1), "k": Choice(["a"])}},
        {"forbidden": "x > 0.8"},
        {"forbidden": lambda params: params["k"] == "b"},
        {"constraints": ["x <= 0.5"]},
        {"candidates": pd.DataFrame({"x": [0.25, 0.9], "k": ["a", "a"]})},
    ],
)
def test_a_pending_trial_that_is_no_longer_allowed_is_not_run_again(change):
    study = Study({"x": Real(0, 1), "k": Choice(["a", "b"])})
    banned = study.add_pending({"x": 0.9, "k": "b"})
    study.add_pending({"x": 0.25, "k": "a"})
    study.change_space(**{"space": study.factors} | change)
    with pytest.warns(Notice, match="Trial 0 is not run again"):
        run(study, pool := Pool(2), 2, rerun_pending=True)
    assert (pool.sent, study.pending()) == ([1], [banned])


@pytest.mark.parametrize(
    ("extra", "complaint"),
    [
        ({"cots": 3}, "Did you mean 'cost'"),
        ({"cost": "n/a"}, "'n/a'"),
        ({"x": "hot"}, "'hot'"),
        ({"a sd": -1}, "-1"),
    ],
)
def test_a_fault_in_one_part_of_a_workers_result_does_not_cost_the_rest(extra, complaint):
    study = Study(LINE, {"a": "maximize", "cost": "minimize"})
    with pytest.warns(Notice, match=complaint):
        run(study, Pool(1, objective=lambda params: {"a": 2.5, "epochs": 7} | extra), 1)
    trial = study.to_frame().iloc[0]
    assert trial[["state", "a", "epochs"]].tolist() == ["done", 2.5, 7]
    assert complaint in trial["reason"]


def test_a_warning_that_is_an_error_waits_for_the_trials_that_are_running():
    study = Study(LINE, {"a": "maximize", "cost": "minimize"})
    with warnings.catch_warnings(action="error"), pytest.raises(Notice, match="cots"):
        run(study, Pool(3, objective=lambda params: {"a": 1, "cots": 2}), 9)
    assert study.to_frame()["state"].tolist() == ["done"] * 3


def test_a_progress_bar_that_fails_waits_for_the_trials_that_are_running():
    def closed_pipe():
        raise BrokenPipeError

    study = Study(LINE)
    with pytest.raises(BrokenPipeError):
        Run(study._suggester, study._unsaved, StoppingRules(9), on_progress=closed_pipe).on(Pool(4))
    assert study.to_frame()["state"].tolist() == ["done"] * 4


def test_a_rerun_heeds_what_another_process_changed_while_the_workers_started(tmp_path):
    study, pool = Study(LINE, path=tmp_path / "s"), Pool(2)
    for x in (0.5, 0.95, 0.2):
        study.add_pending({"x": x})
    client = Run(study._suggester, study._unsaved, StoppingRules(2), rerun_pending=True)
    Study.open(tmp_path / "s").change_space(LINE, forbidden="x > 0.9")
    Study.open(tmp_path / "s").withdraw(0)
    with pytest.warns(Notice, match="Trial 1 is not run again"):
        client.on(pool)
    assert pool.sent == [2]
