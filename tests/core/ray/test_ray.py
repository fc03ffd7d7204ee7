"""Real Ray workers, on loopback."""

import ipaddress
import os
import re
import signal
import subprocess
import sys
import textwrap
import threading
import time
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from packaging.requirements import Requirement

from almab import Bound, Notice, Real, Study
from almab.core.ray import dispatcher as ray_workers
from almab.core.ray.cluster import TESTED_RAY, ray_session
from almab.core.ray.dispatcher import least_crowded_node
from almab.core.ray.worker import THREAD_VARIABLES, WORKER_VARIABLE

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
        with pytest.MonkeyPatch.context() as patch:
            for name in THREAD_VARIABLES:
                patch.delenv(name, raising=False)
            with ray_session("local") as ray:
                yield ray

    def test_each_kind_of_failure_is_one_failed_trial_evaluated_once(self, tmp_path, ray):
        def objective(params):
            with (tmp_path / "calls").open("a") as calls:
                calls.write(f"{params['n']}\n")
            print("step", params["n"])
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
        causes = ["ZeroDivisionError", "NaN", "timeout", "died", "must be a number"]
        assert [cause in reason for cause, reason in zip(causes, trials["reason"], strict=False)] == [True] * 5
        assert sorted((tmp_path / "calls").read_text().split()) == list("01234567")
        assert [study.output(id) for id in trials["id"]] == [f"step {n}\n" for n in range(8)]
        assert all(reason.endswith(f"It printed:\nstep {n}\n") for n, reason in enumerate(trials["reason"][:5]))
        assert "repeats are turned off" in study.stop_reason
        assert ray.is_initialized()

    @pytest.mark.parametrize("ending", ["timeout", "crash", "interrupt"])
    def test_no_solver_outlives_its_worker(self, tmp_path, ending):
        """The solver is a grandchild in a session of its own, where Ray does not find it."""

        def objective(params):
            wrapper = subprocess.Popen(
                ["sh", "-c", "sleep 600 & echo $!; wait"], stdout=subprocess.PIPE, start_new_session=True
            )
            (tmp_path / "pid").write_bytes(wrapper.stdout.readline())
            if ending == "crash":
                os._exit(1)
            if ending == "interrupt":
                os.kill(driver, signal.SIGTERM)
            return wrapper.wait()

        driver = os.getpid()
        study = Study(LINE, workers=1)
        with subprocess.Popen(["sleep", "600"], env=os.environ | {WORKER_VARIABLE: "another"}) as bystander:
            try:
                with suppress(KeyboardInterrupt):
                    study.run(objective, 1, timeout=3 if ending == "timeout" else None, progress=False)
                assert study.to_frame()["state"][0] == ("pending" if ending == "interrupt" else "failed")
                with suppress(psutil.NoSuchProcess):
                    solver = psutil.Process(int((tmp_path / "pid").read_text()))
                    wait_until(lambda: not alive(solver), 30)
                assert bystander.poll() is None
            finally:
                bystander.kill()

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

    def test_output_is_capped_and_includes_that_of_other_programs(self, tmp_path):
        def objective(params):
            os.system("echo first >&2")
            os.write(1, b"\xff" + b"." * 10**6 + b"last")
            return 1.0

        Study(LINE, workers=1, path=tmp_path / "s").run(objective, 1, progress=False)
        output = Study.open(tmp_path / "s").output(0)
        assert (output[:6], output[-4:]) == ("first\n", "last")
        assert "996,011 bytes left out" in output
        assert len(output) < 4100

    def test_an_objective_may_return_several_responses_error_bars_bounds_and_measured_factors(self):
        def objective(params):
            assert params["y"] == 0.25
            return {"a": np.float32(2), "a sd": 0.5, "b": Bound(at_most=0.1), "room": 21}

        space = {**LINE, "y": Real(0, 1), "room": Real(10, 30, measured=True)}
        study = Study(space, {"a": "maximize", "b": "minimize"}, workers=2)
        trials = study.run(objective, 5, fixed={"y": np.float32(0.25)}, progress=False).to_frame()
        assert trials[["a", "a sd", "b", "b bound", "room"]].values.tolist() == [[2, 0.5, 0.1, "at most", 21]] * 5

    def test_a_trial_for_a_worker_that_died_while_idle_is_sent_again(self):
        def kill_the_idle_worker():
            if len(trials := study.to_frame()) == 1:
                (process := psutil.Process(int(trials["value"][0]))).kill()
                wait_until(lambda: not alive(process))
                time.sleep(0.05)  # Within a hundredth of a second of its result, a worker is taken to be alive.
            return {}

        study = Study(LINE, workers=1)
        trials = study.run(lambda params: os.getpid(), 2, fixed=kill_the_idle_worker, progress=False).to_frame()
        assert trials["state"].tolist() == ["done", "done"]
        assert trials["value"].nunique() == 2

    def test_a_worker_that_is_told_to_end_does_not_blame_its_setting(self, tmp_path):
        def objective(params):
            if not (tmp_path / "once").exists():
                (tmp_path / "once").touch()
                signal.raise_signal(signal.SIGTERM)
            return 1.0

        study = Study(pd.DataFrame({"x": [0, 1]}), workers=1, repeats=False)
        trials = study.run(objective, 9, max_failures=1, progress=False).to_frame()
        assert trials["state"].tolist() == ["failed", "done", "done"]
        assert "SIGTERM" in trials["reason"][0]

    def test_a_run_goes_on_without_a_worker_that_cannot_be_placed_and_takes_it_back(
        self, ray, tmp_path, monkeypatch
    ):
        """Trial 0 kills its worker, whose room a rival takes. Trial 1 must still be stopped at its timeout."""

        def objective(params):
            if params["n"] < 2:
                (tmp_path / f"began {params['n']}").touch()
                while params["n"] == 1 or not (tmp_path / "rival waits").exists():
                    time.sleep(0.02)
                os._exit(1)
            return time.sleep(0.2) or 1.0

        def hire(pool, seat):
            if seat.failure and seat.number == 0:
                ray.get(rivals[0].__ray_ready__.remote())
            return real_hire(pool, seat)

        def meddle():
            wait_until(lambda: len(list(tmp_path.glob("began*"))) == 2)
            monkeypatch.setattr(ray_workers, "_LATE_SECONDS", 0.5)
            rivals.append(ray.remote(**half)(type("Rival", (), {})).remote())
            (tmp_path / "rival waits").touch()
            wait_until(lambda: any("Going on with 1 of 2" in each for each in said))
            wait_until(lambda: "timeout" in study.to_frame()["reason"][1])
            wait_until(lambda: {"failed", "done"} == set(study.to_frame()["state"][:3]))
            ray.kill(rivals[0])

        def say(run, message):
            said.append(message)
            if "All 2" in message and rivals:
                run._stopping.budget = 3

        half, rivals, said = {"num_cpus": ray.cluster_resources()["CPU"] / 2}, [], []
        real_hire, study = ray_workers.RayDispatcher._start_actor, Study({"n": Real(0, 9)}, workers=2)
        monkeypatch.setattr(ray_workers.RayDispatcher, "_start_actor", hire)
        monkeypatch.setattr("almab._optimiser.study.run.Run.warn", say)
        for n in (0, 1):
            study.add_pending({"n": n})
        (thread := threading.Thread(target=meddle)).start()
        study.run(
            objective, None, 5, max_seconds=120, rerun_pending=True, resources=half, fixed={"n": 5}, progress=False
        )
        thread.join()
        assert "budget" in study.stop_reason

    def test_results_are_stored_while_the_clusters_head_does_not_answer(self, ray, tmp_path, monkeypatch):
        def objective(params):
            while params["x"] and not (tmp_path / "silent").exists():
                time.sleep(0.02)
            return params["x"] or os._exit(1)

        def silent_kill(actor):
            (tmp_path / "silent").touch()
            wait_until(lambda: study.to_frame()["state"][1] == "done", 60)
            kill(actor)

        study, kill = Study(LINE, workers=2), ray.kill
        monkeypatch.setattr(ray, "kill", silent_kill)
        for x in (0, 1):
            study.add_pending({"x": x})
        study.run(objective, 2, rerun_pending=True, progress=False)
        assert study.history()["event"][2:].tolist() == ["tell", "fail"]

    @pytest.mark.parametrize(
        ("variable", "resources", "threads"), [(None, {}, 1), ("2", {}, 2), (None, {"num_cpus": 2}, 2)]
    )
    def test_both_ways_to_more_blas_threads_work(self, ray, monkeypatch, variable, resources, threads):
        def objective(params):
            import threadpoolctl

            np.ones(1)
            pools = threadpoolctl.threadpool_info()
            return max([pool["num_threads"] for pool in pools] or [int(os.environ["VECLIB_MAXIMUM_THREADS"])])

        if ray.cluster_resources()["CPU"] < 2:
            pytest.skip("needs two cores")
        if variable:
            monkeypatch.setenv("OMP_NUM_THREADS", variable)
        study = Study(LINE, workers=1).run(objective, 1, resources=resources, progress=False)
        assert study.to_frame()["value"][0] == threads

    @pytest.mark.parametrize("method", ["fork", "forkserver", "spawn"])
    def test_a_pool_within_an_objective_from_a_script_works_or_gives_the_remedy(self, method):
        code = """
            import multiprocessing

            def prepare(value):
                global offset
                offset = value

            def part(number):
                return number + offset

            def objective(params):
                # Python 3.14 has forkserver as its default on Linux. Windows and macOS have spawn.
                multiprocessing.set_start_method(method, force=True)
                with multiprocessing.Pool(1, prepare, [10]) as pool:
                    return sum(pool.map(part, [1, 2]))
        """
        names = {"__name__": "__main__", "method": method}
        exec(textwrap.dedent(code), names)
        trials = Study(LINE, workers=1).run(names["objective"], 1, 60, progress=False).to_frame()
        if method == "fork":
            assert trials["value"][0] == 23
        else:
            assert "Move it into a module" in trials["reason"][0]

    def test_an_objective_that_workers_cannot_load_is_refused(self):
        class Unloadable:
            def __call__(self, params):
                return 1.0

            def __reduce__(self):
                return __import__, ("no_such_module",)

        with pytest.raises(RuntimeError, match="(?s)could not load.*no_such_module"):
            Study(LINE, workers=1).run(Unloadable(), 1, progress=False)

    def test_an_address_must_name_the_ray_that_is_running(self, ray):
        port = ray.get_runtime_context().gcs_address.split(":")[-1]
        for address in (None, "", "auto", "local", f"127.0.0.1:{port}", f"localhost:{port}"):
            with ray_session(address) as same:
                assert same is ray
        for address in ("127.0.0.1:1", "nonsense", "ray://127.0.0.1:1"):
            with pytest.raises(ValueError, match="connected to another Ray"), ray_session(address):
                pass

    def test_a_job_that_is_killed_is_tried_again_a_few_times(self, ray, tmp_path):
        from almab.paper.jobs import _on_ray

        def job(deaths):
            with (tmp_path / str(deaths)).open("a") as calls:
                calls.write(".")
            return os._exit(1) if len((tmp_path / str(deaths)).read_text()) <= deaths else deaths

        results = {}
        with pytest.warns(Notice, match="tried again alone"), pytest.raises(RuntimeError, match="3 times"):
            for index, result in _on_ray(ray, job, {0: 1, 1: 99}):
                results[index] = result
        assert (results, (tmp_path / "99").read_text()) == ({0: 1}, "...")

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
        there = notebook.replicate(problem[0], {"UCB": problem[1]}, 12, 4)
        assert (np.sort(there["candidate"].to_numpy().reshape(1100, 12)) == np.sort(here.chosen)).all()


@pytest.mark.parametrize(
    ("cores", "expected"),
    [([1, 1], [4, 4]), ([4, 12], [2, 6]), ([0, 2, 2], [0, 4, 4]), ([0], [8])],
)
def test_workers_are_shared_among_nodes_by_their_cores(cores, expected):
    nodes, placed = dict(zip("abc", cores, strict=False)), []
    for _ in range(8):
        placed.append(least_crowded_node(nodes, placed))
    assert [placed.count(node) for node in nodes] == expected


@pytest.mark.parametrize(
    ("address", "variable", "message"),
    [
        ("127.0.0.1:1", "", "No Ray cluster answers at address"),
        (None, "127.0.0.1:1", "No Ray cluster answers at RAY_ADDRESS"),
        ("auto", "127.0.0.1:1", "No Ray cluster answers at RAY_ADDRESS"),
        (None, "http://127.0.0.1:1", "head node's host:port"),
        ("ray://127.0.0.1:1", "", r"ray\[client\]"),
        (6379, "", "must be text"),
    ],
)
def test_a_wrong_address_is_refused_at_once(monkeypatch, address, variable, message):
    monkeypatch.setenv("RAY_ADDRESS", variable)
    monkeypatch.setitem(sys.modules, "grpc", None)
    with pytest.raises(ValueError, match=message):
        Study(LINE).run(lambda params: 1.0, 2, address=address, progress=False)


@pytest.mark.parametrize(
    "name",
    [
        "ray_constants.ENABLE_RAY_CLUSTER",
        "ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV",
        "authentication.authentication_token_setup.AuthenticationTokenLoader",
    ],
)
def test_a_ray_without_our_switches_is_not_started(monkeypatch, name):
    monkeypatch.delattr(f"ray._private.{name}")
    monkeypatch.setattr("ray.init", lambda **_: pytest.fail("Ray was started."))
    with pytest.raises(RuntimeError, match=f'lacks a switch.*pip install "{re.escape(TESTED_RAY)}"'):
        Study(LINE).run(lambda params: 1.0, 2, address="local", progress=False)
    assert version("ray") in Requirement(TESTED_RAY).specifier


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_is_quiet_and_leaves_nothing_behind_even_if_ray_was_imported_first(tmp_path, ending):
    code = """
        import ray, signal, sys, time, almab
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
        study = almab.Study({"x": almab.Real(0, 1)}, workers=2, path=sys.argv[1])
        print("made", flush=True)
        try:
            study.run(lambda params: time.sleep(0.2) or params["x"], 500, address="local", progress=False)
        except KeyboardInterrupt:
            print(ray.is_initialized(), signal.getsignal(signal.SIGTERM).name, study.stop_reason, flush=True)
        time.sleep(300)
    """
    with script(code, tmp_path / "s", RAY_TMPDIR=str(tmp_path / "ray"), RAY_ADDRESS="127.0.0.1:1") as process:
        assert process.stdout.readline() == "made\n"
        wait_until(lambda: len(Study.open(tmp_path / "s").to_frame()) > 4)
        assert list((tmp_path / "ray").glob("*/ray/session_*"))
        family = psutil.Process(process.pid).children(recursive=True)
        listening = {each.laddr.ip for each in sockets_of(family)}
        assert listening <= {"127.0.0.1", "::ffff:127.0.0.1", "::1"}
        process.send_signal(ending)
        assert process.stdout.readline() == "False SIG_DFL The run was interrupted.\n"
        wait_until(lambda: not any(map(alive, family)), 30)
    assert len(Study.open(tmp_path / "s").pending()) <= 2
    assert sorted(each.name for each in tmp_path.rglob("*")) == ["ray", "s"]


def test_a_cluster_that_loses_its_second_node(tmp_path):
    code = """
        import os, threading, time, ray, almab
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
            os.environ["RAY_ADDRESS"] = cluster.address  # as for a submitted job
            study.run(objective, 20, progress=False)
        finally:
            cluster.shutdown()
        trials = study.to_frame()
        avoided = len(study._trials.history().failed)
        print("RESULT", (trials.state == "done").sum(), trials.reason.str.contains("its node").sum(), avoided)
    """
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    loopback = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:1"}
    with script(code, HOME=str(tmp_path), RAY_USAGE_STATS_ENABLED="0", **loopback) as process:
        output = process.communicate(timeout=240)[0]
    assert "RESULT" in output, output
    done, lost, avoided = map(int, output.split("RESULT")[1].split()[:3])
    assert (done, lost, avoided) == (18, 2, 0)  # equal nodes have two workers each
