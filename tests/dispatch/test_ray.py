"""Real Ray workers, on loopback."""

import ipaddress
import os
import signal
import subprocess
import sys
import textwrap
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

from almab import Real, Study
from almab._dispatch.cluster import ray_session
from almab._dispatch.ray_workers import roomiest

LINE = {"x": Real(0, 1)}


@contextmanager
def script(code, *arguments, **environment):
    """A Python process that ends with the block, and its children with it."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, text=True, env=os.environ | environment, **pipes) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for member in psutil.Process(process.pid).children(recursive=True):
                    with suppress(psutil.NoSuchProcess):
                        member.kill()
                process.kill()


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def sockets_of(family):
    sockets = []
    for process in family:
        with suppress(psutil.NoSuchProcess):  # a dismissed worker may end at any moment
            sockets += process.net_connections()
    return sockets


class TestOnOneRay:
    @pytest.fixture(scope="class", autouse=True)
    @classmethod
    def ray(cls):
        with ray_session() as ray:
            yield ray

    def test_each_kind_of_failure_is_one_failed_trial_evaluated_once(self, tmp_path, ray):
        def objective(params):
            with (tmp_path / "calls").open("a") as calls:
                calls.write(f"{params['n']}\n")
            actions = [
                lambda: 1 / 0,
                lambda: float("nan"),
                lambda: time.sleep(600),
                lambda: os._exit(1),
                lambda: "text",
            ]
            return actions[params["n"]]() if params["n"] < 5 else params["n"]

        study = Study(pd.DataFrame({"n": range(8)}), repeats=False, workers=3)
        study.run(objective, budget=10, timeout=5, progress=False)
        trials = study.to_frame().sort_values("n")
        assert trials["state"].tolist() == ["failed"] * 5 + ["done"] * 3
        causes = ["ZeroDivisionError", "NaN", "timeout", "died", "must return a number"]
        assert [cause in reason for cause, reason in zip(causes, trials["reason"], strict=False)] == [True] * 5
        assert sorted((tmp_path / "calls").read_text().split()) == list("01234567")
        assert "repeats are turned off" in study.stop_reason
        assert ray.is_initialized()

    def test_a_string_of_failures_stops_the_run_with_the_traceback(self, tmp_path):
        study = Study(LINE, workers=2, path=tmp_path / "s")
        with pytest.raises(RuntimeError, match=r"(?s)in a row.*Traceback.*KeyError: 'typo'"):
            study.run(lambda params: params["typo"], budget=100, progress=False)
        assert study.to_frame()["state"].tolist() in (["failed"] * 8, ["failed"] * 9)

    def test_a_slow_worker_holds_up_sync_but_not_async(self, tmp_path):
        def first_waits_for_four_others(params):
            (tmp_path / str(params["n"])).touch()
            if params["n"] == 0:
                for wanted, patience in ((2, 60), (5, 1 if synchronous else 60)):
                    deadline = time.monotonic() + patience
                    while len(list(tmp_path.iterdir())) < wanted and time.monotonic() < deadline:
                        time.sleep(0.02)
            return len(list(tmp_path.iterdir()))

        for synchronous, seen in ((False, 5), (True, 2)):
            study = Study(pd.DataFrame({"n": range(5)}), repeats=False, workers=2)
            study.add_pending({"n": 0})
            study.run(first_waits_for_four_others, 5, rerun_pending=True, synchronous=synchronous, progress=False)
            assert study.to_frame()["value"][0] == seen
            for file in tmp_path.iterdir():
                file.unlink()

    def test_stops_say_why_and_pending_trials_wait_to_be_asked_for(self):
        study, home = Study(LINE, "minimize", workers=1), str(Path.home())
        study.ask()
        study.run(lambda params: params["x"] if os.environ["HOME"] == home else None, 3, progress=False)
        assert study.to_frame()["state"].tolist() == ["pending", "done", "done"]
        assert "budget of 3" in study.stop_reason
        assert "target" in study.run(lambda params: params["x"], 50, target=0.01, progress=False).stop_reason
        assert len(study.to_frame()) < 20
        assert "time limit" in study.run(lambda params: params["x"], max_seconds=0.3, progress=False).stop_reason

    def test_every_socket_is_on_loopback(self):
        Study(LINE, workers=1).run(lambda params: 1.0, 2, progress=False)
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        addresses = {
            ipaddress.ip_address(end.ip.removeprefix("::ffff:"))
            for each in sockets_of(family)
            for end in (each.laddr, each.raddr)
            if end
        }
        assert addresses
        assert all(address.is_loopback for address in addresses)

    def test_jobs_give_the_same_results_on_ray(self, tmp_path):
        from almab.paper.methods.almab_dc import almab_dc
        from almab.paper.methods.engine import Plan, simulate
        from almab.paper.notebook import Notebook
        from almab.paper.problems import cases

        notebook, problem = Notebook("test", 1100, output=tmp_path), (cases.polymer(), almab_dc(), Plan(12, 4))
        here = simulate(*problem, notebook.streams, range(1100))
        assert (notebook.simulate(*problem).chosen == here.chosen).all()


@pytest.mark.parametrize(
    ("cores", "expected"),
    [([1, 1], [4, 4]), ([4, 12], [2, 6]), ([0, 2, 2], [0, 4, 4]), ([0], [8])],
)
def test_workers_are_shared_among_nodes_by_their_cores(cores, expected):
    nodes, placed = dict(zip("abc", cores, strict=False)), []
    for _ in range(8):
        placed.append(roomiest(nodes, placed))
    assert [placed.count(node) for node in nodes] == expected


def test_a_wrong_address_is_refused_at_once():
    with pytest.raises(ValueError, match="No Ray cluster answers"):
        Study(LINE).run(lambda params: 1.0, 2, address="127.0.0.1:1", progress=False)


def test_an_interrupt_is_quiet_and_leaves_no_workers_even_if_ray_was_imported_first(tmp_path):
    code = """
        import ray, signal, sys, time, almab
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
        study = almab.Study({"x": almab.Real(0, 1)}, workers=2, path=sys.argv[1])
        print("made", flush=True)
        try:
            study.run(lambda params: time.sleep(0.2) or params["x"], 500, progress=False)
        except KeyboardInterrupt:
            print(ray.is_initialized(), study.stop_reason, flush=True)
        time.sleep(300)
    """
    with script(code, tmp_path / "s") as process:
        assert process.stdout.readline() == "made\n"
        wait_until(lambda: len(Study.open(tmp_path / "s").to_frame()) > 4)
        family = psutil.Process(process.pid).children(recursive=True)
        listening = {each.laddr.ip for each in sockets_of(family)}
        assert listening <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
        process.send_signal(signal.SIGINT)
        assert process.stdout.readline() == "False The run was interrupted.\n"
        wait_until(lambda: not any(map(alive, family)), 30)
    assert len(Study.open(tmp_path / "s").pending()) <= 2


def test_a_cluster_that_loses_its_second_node(tmp_path):
    code = """
        import threading, time, ray, almab
        from ray.cluster_utils import Cluster

        small = {"num_cpus": 1, "object_store_memory": 100 * 2**20, "include_dashboard": False}
        quick = {"health_check_period_ms": 500, "health_check_initial_delay_ms": 0}
        cluster = Cluster(initialize_head=True, head_node_args=small | {"_system_config": quick})
        second = cluster.add_node(**small)
        doomed, study = second.node_id, almab.Study({"x": almab.Real(0, 1)}, workers=4)

        def objective(params):
            time.sleep(600 if ray.get_runtime_context().get_node_id() == doomed else 0.1)
            return params["x"]

        def unplug():
            while len(study.to_frame()) < 6:
                time.sleep(0.05)
            cluster.remove_node(second, allow_graceful=False)

        threading.Thread(target=unplug, daemon=True).start()
        try:
            study.run(objective, 20, address=cluster.address, progress=False)
        finally:
            cluster.shutdown()
        trials = study.to_frame()
        print("RESULT", (trials.state == "done").sum(), trials.reason.str.contains("died").sum())
    """
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    loopback = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:1"}
    with script(code, HOME=str(tmp_path), RAY_USAGE_STATS_ENABLED="0", **loopback) as process:
        output = process.communicate(timeout=240)[0]
    assert "RESULT" in output, output
    done, lost = map(int, output.split("RESULT")[1].split()[:2])
    assert (done, lost) == (18, 2)  # equal nodes have two workers each
