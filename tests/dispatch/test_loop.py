"""The run loop on the virtual clock: no finished result is lost when it is cut short."""

import pytest

from almab import Real, Study
from almab._dispatch.virtual_clock import VirtualClock
from almab._dispatch.wait_for_any import run_loop
from almab._record.log import Log
from almab._study.running import Limits, Run


class InterruptedClock(VirtualClock):
    """Trial n takes n + 1 seconds, and the stop button is pressed while waiting for the third."""

    def __init__(self, workers):
        durations = iter(range(1, 100))
        super().__init__(lambda params: (params["x"], next(durations)), workers)

    def wait_any(self):
        if self.now() >= 2:
            raise KeyboardInterrupt
        return super().wait_any()


def stored_states(path):
    return Study.open(path).to_frame()["state"].tolist()


def test_a_batch_that_is_cut_short_keeps_its_finished_results(tmp_path):
    study = Study({"x": Real(0, 1)}, path=tmp_path / "s")
    with pytest.raises(KeyboardInterrupt):
        run_loop(Run(study._ledger, Limits(8)), InterruptedClock(4), synchronous=True)
    assert stored_states(tmp_path / "s") == ["done", "done", "pending", "pending"]


def test_results_are_stored_as_they_come_after_a_fault_in_the_users_rule(tmp_path):
    def rule(params):
        if clock.now() >= 1:
            raise KeyError("typo")
        return False

    clock = InterruptedClock(6)
    study = Study({"x": Real(0, 1)}, path=tmp_path / "s", forbidden=rule)
    for x in (0.2, 0.5, 0.8):
        study.add({"x": x}, x)
    with pytest.raises(KeyboardInterrupt):
        run_loop(Run(study._ledger, Limits(20)), clock)
    assert stored_states(tmp_path / "s") == ["done"] * 5 + ["pending"] * 4


def test_an_interrupt_within_the_commit_of_a_result_does_not_lose_it(tmp_path, monkeypatch):
    study, insert = Study({"x": Real(0, 1)}, path=tmp_path / "s"), Log._insert

    def interrupted_once(log, connection, texts):
        insert(log, connection, texts)
        if '"tell"' in texts[0]:
            monkeypatch.undo()
            raise KeyboardInterrupt

    monkeypatch.setattr(Log, "_insert", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run_loop(Run(study._ledger, Limits(8)), InterruptedClock(2))
    assert stored_states(tmp_path / "s") == ["done", "pending"]
    assert study.history()["event"].tolist() == ["ask", "ask", "tell"]
