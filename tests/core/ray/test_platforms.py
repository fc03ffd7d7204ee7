"""Other systems, and other versions of Ray, as far as mocks can stand in for them. No Ray is started here."""

import ntpath
import os
import posixpath
import socket
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import ray
from packaging.requirements import Requirement

from almab import Real, Study
from almab._optimiser.storage import sqlite_file
from almab.core.ray import worker
from almab.core.ray.cluster import TESTED_RAY, ray_session

PROJECT = Path(__file__).parents[3]
LINE = {"x": Real(0, 1)}
# Where this file is missing, Ray asks cloud metadata addresses what it is running on.
BOOTSTRAP_FILE = "~/ray_bootstrap_config.yaml"


@pytest.fixture
def inits(monkeypatch):
    """Replace `ray.init`, and list what each call was given, and the environment that Ray would have inherited."""
    calls = []

    def init(**options):
        calls.append(SimpleNamespace(options=options, environment=dict(os.environ)))

    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    monkeypatch.setattr(ray, "init", init)
    monkeypatch.setattr(ray, "is_initialized", lambda: False)
    monkeypatch.setattr(ray, "shutdown", lambda: None)  # Like that of an older Ray, it takes no options.
    return calls


def test_ray_still_looks_for_the_bootstrap_file_in_the_home_folder():
    source = Path(ray.__file__).parent / "dashboard/modules/usage_stats/usage_stats_head.py"
    assert f'os.path.expanduser("{BOOTSTRAP_FILE}")' in source.read_text("utf-8")


@pytest.mark.parametrize(
    ("paths", "home"),
    [
        (ntpath, {"USERPROFILE": r"C:\Users\Zoë"}),
        (ntpath, {"USERPROFILE": r"C:\Users\me", "HOME": "/c/Users/me"}),
        (ntpath, {"HOMEDRIVE": "H:", "HOMEPATH": r"\me"}),
        (posixpath, {"HOME": "/Users/me"}),
        (posixpath, {}),
    ],
)
def test_ray_starts_under_a_private_home_and_objectives_get_the_users_own(monkeypatch, inits, paths, home):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.delenv(name, raising=False)
    for name, value in home.items():
        monkeypatch.setenv(name, value)
    users_home = paths.expanduser("~")

    with ray_session("local"):
        assert paths.expanduser("~") == users_home
        # Windows drops a variable whose value is empty.
        inherited = {name: value for name, value in inits[0].environment.items() if value}
        with patch.dict(os.environ, inherited, clear=True):
            assert Path(paths.expanduser(BOOTSTRAP_FILE)).read_text() == "{}"
            worker.restore_home()
            assert paths.expanduser("~") == users_home
            for name in ("HOME", "USERPROFILE"):
                assert os.environ.get(name) == home.get(name)


def test_an_older_ray_joins_a_cluster_but_starts_none(monkeypatch, inits):
    monkeypatch.setattr(ray, "__version__", "2.31.0")
    monkeypatch.delattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER")
    monkeypatch.delattr("ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV")
    monkeypatch.setitem(sys.modules, "ray._private.authentication.authentication_token_setup", None)

    with pytest.raises(RuntimeError, match="Ray 2.31.0 is older.*address of a cluster"), ray_session("local"):
        pass
    assert inits == []

    with socket.create_server(("127.0.0.1", 0)) as head:
        address = f"127.0.0.1:{head.getsockname()[1]}"
        with ray_session(address):
            assert [call.options["address"] for call in inits] == [address]


def test_a_worker_of_an_older_ray_finds_the_folder_of_logs():
    node = SimpleNamespace(get_logs_dir_path=lambda: "session/logs")
    context = SimpleNamespace(worker=SimpleNamespace(node=node))
    assert worker._log_folder(context) == Path("session/logs")


def test_without_ray_run_says_why_and_the_rest_works():
    code = """if True:
        import sys
        sys.modules["ray"] = None
        import almab

        study = almab.Study({"x": almab.Real(0, 1)})
        study.tell(study.ask().id, 1.0)
        try:
            study.run(lambda params: 1.0, 3, progress=False)
        except RuntimeError as error:
            print(study.to_frame()["state"].tolist(), error)
    """
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert printed.startswith("['done'] run needs Ray")
    assert "no wheel" in printed
    assert "ask() and tell()" in printed


@pytest.mark.parametrize(
    ("python", "system", "machine", "has_wheel"),
    [
        ("3.11", "linux", "x86_64", True),
        ("3.14", "linux", "aarch64", True),
        ("3.14", "darwin", "arm64", True),
        ("3.13", "win32", "AMD64", True),
        ("3.15", "linux", "x86_64", False),
        ("3.12", "darwin", "x86_64", False),
        ("3.12", "win32", "ARM64", False),
        ("3.12", "linux", "ppc64le", False),
    ],
)
def test_ray_is_required_only_where_it_has_a_wheel(python, system, machine, has_wheel):
    computer = {
        "python_version": python,
        "python_full_version": f"{python}.7",
        "sys_platform": system,
        "platform_machine": machine,
    }

    def required_rays(lines):
        rays = [Requirement(line) for line in lines if line.startswith("ray")]
        return [each.specifier for each in rays if each.marker is None or each.marker.evaluate(computer)]

    project = tomllib.loads((PROJECT / "pyproject.toml").read_text("utf-8"))["project"]
    allowed = required_rays(project["dependencies"])
    pinned = required_rays((PROJECT / "requirements.txt").read_text("utf-8").splitlines())
    assert len(allowed) == len(pinned) == int(has_wheel)
    if has_wheel:
        assert "2.31.0" in allowed[0]
        assert "2.99.0" in allowed[0]
        assert str(pinned[0]).removeprefix("==") in Requirement(TESTED_RAY).specifier


def test_every_commit_asks_macos_to_flush_the_drive(monkeypatch, tmp_path):
    settings_at_commit = []

    class Watched(sqlite3.Connection):
        def execute(self, statement, *arguments):
            if statement == "COMMIT" and self.total_changes > 0:
                fullfsync = super().execute("PRAGMA fullfsync").fetchone()[0]
                synchronous = super().execute("PRAGMA synchronous").fetchone()[0]
                settings_at_commit.append((fullfsync, synchronous))
            return super().execute(statement, *arguments)

    connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda *given, **options: connect(*given, **options, factory=Watched))
    study = Study(LINE, path=tmp_path / "first")
    trial = study.ask()
    study.save(tmp_path / "second")
    study.tell(trial.id, 1.0)
    assert len(settings_at_commit) >= 4
    assert set(settings_at_commit) == {(1, 3)}  # SQLite's codes for ON and EXTRA


@pytest.mark.skipif(os.name != "posix", reason="takes //tmp/folder for a share")
def test_a_study_on_a_windows_share_can_be_opened(tmp_path):
    """The URI of a share names its server as the host, which SQLite refuses."""
    path = tmp_path / "100% #1?.sqlite"
    Study(LINE, path=path)
    as_share = SimpleNamespace(as_uri=lambda: path.as_uri().replace("file:///", "file://"))
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(as_share.as_uri(), uri=True)
    with closing(sqlite3.connect(sqlite_file._uri(as_share, "mode=rw"), uri=True)) as connection:
        assert connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] > 0
