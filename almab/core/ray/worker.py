"""The code that runs on a node.

Ray sends this module whole, so a node need not have almab installed. It must therefore import nothing of ours.
"""

import ctypes
import datetime
import io
import json
import math
import os
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Mapping
from contextlib import suppress
from numbers import Complex, Integral, Real
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

# It holds the user's own values of the variables that name the home folder, as JSON, with null for one not set.
SAVED_HOME_VARIABLE = "ALMAB_USER_HOME"
# Every process that an objective starts inherits this variable, whose value is the worker's id.
WORKER_VARIABLE = "ALMAB_WORKER"
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# Of what a trial prints, the start shows its set-up and the end shows its error. The middle may be huge.
_FIRST_BYTES = 1000
_LAST_BYTES = 3000
# A result is kept in the study's file, which is no place for a model's weights.
_MOST_ITEMS = 10_000
_DEEPEST_NESTING = 4
_LONGEST_DESCRIPTION = 200
_PICKLING_ADVICE = (
    "Processes that the objective starts can use a function from your script or notebook only if it is defined at "
    "the top level, and they are forked. Move it into a module, or, except on Windows, use "
    'multiprocessing.get_context("fork").Pool.'
)
# This program is text because it runs in a process of its own, on a node that may not have this file.
_WATCHDOG_PROGRAM = """
import os, sys, time
from contextlib import suppress

POLL_SECONDS = 0.2
SWEEPS = 3  # A process may start another just before it is killed.
psutil_folder, worker_pid, variable, worker_id = sys.argv[1:]

# Ray kills a worker's children with it, so a grandchild keeps the watch.
if hasattr(os, "fork") and os.fork() != 0:
    os._exit(0)
sys.path.append(psutil_folder)
import psutil

with suppress(psutil.NoSuchProcess):
    worker = psutil.Process(int(worker_pid))
    while worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE:
        time.sleep(POLL_SECONDS)

for _ in range(SWEEPS):
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.environ().get(variable) == worker_id:
                process.kill()
"""


class Worker:
    """The Ray actor. It evaluates one trial at a time."""

    def load(self, objective: bytes, paths: list[str], thread_settings: Mapping[str, str]) -> tuple[str, str]:
        """Prepare to evaluate. Return this node's id, and the file on it that takes what a trial prints."""
        import ray

        restore_home()
        _limit_threads(thread_settings)
        sys.path += [path for path in paths if path not in sys.path]

        context = ray.get_runtime_context()
        worker_id = context.get_worker_id()
        self._output = _CapturedOutput(str(_log_folder(context) / f"almab-{worker_id}.txt"))
        _start_watchdog(worker_id)

        self._objective, script_names = ray.cloudpickle.loads(objective)
        _imitate_users_script(script_names)
        with suppress(ValueError):  # Only the main thread may set a handler.
            signal.signal(signal.SIGTERM, _raise_terminated)
        return context.get_node_id(), self._output.path

    def ping(self) -> None:
        """Show that this worker is alive."""

    def evaluate(self, params: Any) -> dict[str, Any]:
        """Run the objective, and return the fields of an `Outcome`."""
        self._output.clear()
        fields: dict[str, Any] = {"started": time.time()}
        try:
            fields["value"] = plain_value(self._objective(params))
        except _WorkerStopped:
            fields["reason"] = "The worker was ended by SIGTERM."
            fields["lost"] = True
        except BaseException:
            reason = traceback.format_exc()
            if "Can't pickle" in reason and "multiprocessing" in reason:
                reason += _PICKLING_ADVICE
            fields["reason"] = reason
        fields["finished"] = time.time()
        fields["output"] = self._output.read()
        return fields


def plain_value(value: Any, depth: int = 0) -> Any:
    """Return a result, or a part of one, in Python's own types, so that it can be sent and stored anywhere.

    Whatever stands for one number, such as a tensor or an array of size 1, becomes that number. A masked number
    becomes NaN. A `Bound` stays as it is. An object that has no plain form is replaced by its description.
    """
    kind = type(value).__name__
    if kind == "Bound" or value is None or isinstance(value, bool):
        return value
    if kind == "NAType":
        return math.nan
    if isinstance(value, str):
        return str(value)
    if kind == "datetime64":
        return plain_value(value.astype("datetime64[us]").item())
    if isinstance(value, datetime.date):  # It may be the label of a block, and is spelt as those are.
        return math.nan if kind == "NaTType" else str(value).removesuffix(" 00:00:00")
    is_named_series = kind == "Series" and all(isinstance(name, str) for name in value.index)
    if isinstance(value, Mapping) or is_named_series:
        if depth < _DEEPEST_NESTING and len(value) <= _MOST_ITEMS:
            return {str(name): plain_value(item, depth + 1) for name, item in value.items()}
    elif isinstance(value, list | tuple):
        if depth < _DEEPEST_NESTING and len(value) <= _MOST_ITEMS:
            return [plain_value(item, depth + 1) for item in value]
    else:
        with suppress(Exception):  # The object is the user's, so anything may go wrong in it.
            return _from_number_or_array(value, depth)
    try:
        return repr(value)[:_LONGEST_DESCRIPTION]
    except Exception:
        return f"<{kind}>"


def _from_number_or_array(value: Any, depth: int) -> Any:
    shape = getattr(value, "shape", None)
    if shape is not None and hasattr(value, "tolist"):
        if math.prod(shape) > _MOST_ITEMS:
            raise TypeError("The array is too large to keep.")
        content = value.tolist()
        if math.prod(shape) != 1:
            return plain_value(content, depth)
        while isinstance(content, list):
            content = content[0]
        if content is None:  # NumPy lists a masked number as None.
            return math.nan
        if isinstance(content, bool | str):
            return content
        value = content
    if isinstance(value, Integral):
        return int(value)
    is_complex = isinstance(value, Complex) and not isinstance(value, Real)
    if is_complex or not hasattr(value, "__float__"):
        raise TypeError("It is not a real number.")
    return float(value)


def serialise(objective: Any) -> bytes:
    """Pickle the objective, together with the functions and classes of the user's script that it uses."""
    from ray import cloudpickle

    script_names = {}

    class NameFinder(cloudpickle.CloudPickler):
        def reducer_override(self, thing: Any) -> Any:
            if isinstance(thing, FunctionType | type) and thing.__module__ == "__main__":
                script_names[thing.__qualname__] = thing
            return super().reducer_override(thing)

    NameFinder(io.BytesIO()).dump(objective)
    return cloudpickle.dumps((objective, script_names))


def _imitate_users_script(script_names: dict[str, Any]) -> None:
    """Let `multiprocessing` find the user's functions. It sends them by name, and looks them up in `__main__`."""

    def find(name: str) -> Any:
        # A process that is not forked could not find the name either, and its pool would then wait for ever.
        # Refusing here turns that into an error.
        starters = ("popen_spawn_posix", "popen_spawn_win32", "popen_forkserver")
        starts_without_forking = any(f"multiprocessing.{starter}" in sys.modules for starter in starters)
        if starts_without_forking or name not in script_names:
            raise AttributeError(name)
        return script_names[name]

    script = ModuleType("__main__")
    script.__dict__["__getattr__"] = find
    sys.modules["__main__"] = script


def restore_home() -> None:
    """Give the user's home folder back. A worker inherits the private one that Ray was started under."""
    restore_environment(json.loads(os.environ.get(SAVED_HOME_VARIABLE, "{}")))


def restore_environment(saved: Mapping[str, str | None]) -> None:
    """Give environment variables their `saved` values, where None means that one was not set."""
    for name, value in saved.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


def _log_folder(context: Any) -> Path:
    """Return the folder of Ray's logs on this node, given Ray's runtime context."""
    if hasattr(context, "get_temp_dir") and hasattr(context, "get_session_name"):
        return Path(context.get_temp_dir(), context.get_session_name(), "logs")
    return Path(context.worker.node.get_logs_dir_path())  # Older versions have no public way to it.


def _start_watchdog(worker_id: str) -> None:
    """Start a process that waits for this worker to end, and then kills whatever the objective has started.

    A worker that is killed cannot tidy up. Ray kills at most its children and its process group, which misses a
    solver in a group of its own. The watchdog finds such processes by a variable that they inherit.
    """
    import psutil  # Ray brings its own copy.

    arguments = [str(Path(psutil.__file__).parents[1]), str(os.getpid()), WORKER_VARIABLE, worker_id]
    watchdog = subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _WATCHDOG_PROGRAM, *arguments],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    if hasattr(os, "fork"):
        watchdog.wait()  # It ends as soon as it has forked.
    os.environ[WORKER_VARIABLE] = worker_id


def _limit_threads(settings: Mapping[str, str]) -> None:
    """Make every BLAS follow OMP_NUM_THREADS. Unless the user has set that, Ray sets it to the reserved cores."""
    os.environ.update(settings)
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))
    if "numpy" in sys.modules:  # This process has served before, and its BLAS will not read the variables again.
        with suppress(ImportError, ValueError):
            from threadpoolctl import threadpool_limits

            threadpool_limits({"blas": int(os.environ["OPENBLAS_NUM_THREADS"])})


class _WorkerStopped(SystemExit):
    """The worker has received SIGTERM."""


def _raise_terminated(number: int, _: object) -> None:
    raise _WorkerStopped(128 + number)


class _CapturedOutput:
    """Everything that this process and its children print, kept in a file so that it outlasts a crash."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._descriptor = -1
        self._c_library = ctypes.CDLL(None) if os.name == "posix" else None
        with suppress(OSError):  # A full disk should cost the output, and not the worker.
            binary = getattr(os, "O_BINARY", 0)  # Windows would otherwise translate line ends a second time.
            self._descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | binary, 0o600)
            os.dup2(self._descriptor, 1)
            os.dup2(self._descriptor, 2)

    def clear(self) -> None:
        self._flush()
        with suppress(OSError):
            os.ftruncate(self._descriptor, 0)

    def read(self) -> str:
        self._flush()
        return read_output(self.path)

    def _flush(self) -> None:
        with suppress(OSError, ValueError, AttributeError):  # The objective may have closed or replaced them.
            sys.stdout.flush()
            sys.stderr.flush()
        if self._c_library:
            self._c_library.fflush(None)


def read_output(path: str) -> str:
    """Return the start and the end of what a trial printed."""
    try:
        with open(path, "rb") as file:
            text = file.read(_FIRST_BYTES)
            skipped = os.path.getsize(path) - _FIRST_BYTES - _LAST_BYTES
            if skipped > 0:
                text += f"\n[{skipped:,} bytes left out]\n".encode()
                file.seek(skipped, os.SEEK_CUR)
            text += file.read(_LAST_BYTES)
    except OSError:
        return ""
    return text.decode(errors="replace")
