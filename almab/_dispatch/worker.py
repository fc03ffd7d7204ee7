"""What runs on a node. Ray sends this module whole, so nodes need not have almab, nor spend time importing it."""

import ctypes
import io
import os
import signal
import sys
import time
import traceback
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

HOME_VARIABLE = "ALMAB_USER_HOME"
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_FIRST_BYTES, _LAST_BYTES = 1000, 3000
_PICKLING_ADVICE = (
    "Processes that the objective starts can use a function from your script or notebook only if it is defined at "
    'the top level, and they are forked. Move it into a module, or use multiprocessing.get_context("fork").Pool.'
)


class _Terminated(SystemExit):
    pass


def _terminate(number: int, _: object) -> None:
    raise _Terminated(128 + number)


def packed(objective: Any) -> bytes:
    """The objective, with the functions and classes of the user's script that it uses, by name."""
    from ray import cloudpickle

    scripted = {}

    class Finder(cloudpickle.CloudPickler):
        def reducer_override(self, thing: Any) -> Any:
            if isinstance(thing, FunctionType | type) and thing.__module__ == "__main__":
                scripted[thing.__qualname__] = thing
            return super().reducer_override(thing)

    Finder(io.BytesIO()).dump(objective)
    return cloudpickle.dumps((objective, scripted))


def _stand_in_for_the_script(scripted: dict[str, Any]) -> None:
    """`multiprocessing` sends a function by name, and would look for it in Ray's own script."""

    def find(name: str) -> Any:
        # A process that is not forked could not find it either, and its pool would then wait for ever.
        unforked = any(
            f"multiprocessing.popen_{how}" in sys.modules for how in ("spawn_posix", "spawn_win32", "forkserver")
        )
        if unforked or name not in scripted:
            raise AttributeError(name)
        return scripted[name]

    sys.modules["__main__"] = script = ModuleType("__main__")
    vars(script)["__getattr__"] = find


def restore_home() -> None:
    """A worker inherits the private HOME that Ray was started under."""
    if home := os.environ.get(HOME_VARIABLE):
        os.environ["HOME"] = home


def _set_threads(given: Mapping[str, str]) -> None:
    """Where no one else has, Ray sets OMP_NUM_THREADS: to the worker's `num_cpus`, and at least 1."""
    os.environ.update(given)
    for name in THREAD_VARIABLES:
        os.environ.setdefault(name, os.environ.get("OMP_NUM_THREADS", "1"))
    if "numpy" in sys.modules:  # this process has served before, and its BLAS will not read them again
        with suppress(ImportError, ValueError):
            from threadpoolctl import threadpool_limits

            threadpool_limits({"blas": int(os.environ["OPENBLAS_NUM_THREADS"])})


def _plain(result: Any) -> Any:
    if type(result).__name__ == "Bound":
        return result
    if not hasattr(result, "__float__"):
        raise TypeError(f"The objective must return a number, or a dict of them, not {result!r:.100}.")
    return float(result)


def read_output(path: str) -> str:
    """Its start and its end."""
    try:
        with open(path, "rb") as file:
            text = file.read(_FIRST_BYTES)
            if (skipped := os.path.getsize(path) - _FIRST_BYTES - _LAST_BYTES) > 0:
                text += f"\n[{skipped:,} bytes left out]\n".encode()
                file.seek(skipped, os.SEEK_CUR)
            return (text + file.read(_LAST_BYTES)).decode(errors="replace")
    except OSError:
        return ""


class Worker:
    def load(self, objective: bytes, paths: list[str], threads: Mapping[str, str]) -> tuple[str, str]:
        """Gives this node's id, and the file on it that takes a trial's output, where a crash leaves it."""
        import ray

        restore_home()
        _set_threads(threads)
        sys.path += [path for path in paths if path not in sys.path]
        context = ray.get_runtime_context()
        folder = Path(context.get_temp_dir(), context.get_session_name(), "logs")
        self._path, self._file = str(folder / f"almab-{context.get_worker_id()}.txt"), -1
        self._libc = ctypes.CDLL(None) if os.name == "posix" else None
        with suppress(OSError):  # a full disk costs the output, and not the worker
            self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)
            os.dup2(self._file, 1)
            os.dup2(self._file, 2)
        self._objective, scripted = ray.cloudpickle.loads(objective)
        _stand_in_for_the_script(scripted)
        with suppress(ValueError):  # not in the main thread
            signal.signal(signal.SIGTERM, _terminate)
        return context.get_node_id(), self._path

    def answer(self) -> None:
        """Shows that this worker lives."""

    def evaluate(self, params: Any) -> dict[str, Any]:
        """The fields of an `Outcome`."""
        if self._has_output():
            with suppress(OSError):
                os.ftruncate(self._file, 0)
        fields: dict[str, Any] = {"started": time.time()}
        try:
            result = self._objective(params)
            if isinstance(result, Mapping):
                fields["value"] = {
                    name: each if isinstance(each, str | bool | None) else _plain(each)
                    for name, each in result.items()
                }
            else:
                fields["value"] = _plain(result)
        except _Terminated:
            fields |= {"reason": "The worker was ended by SIGTERM.", "lost": True}
        except BaseException:
            unsendable = "Can't pickle" in (reason := traceback.format_exc()) and "multiprocessing" in reason
            fields["reason"] = reason + _PICKLING_ADVICE * unsendable
        fields["finished"] = time.time()
        return fields | {"output": read_output(self._path) if self._has_output() else ""}

    def _has_output(self) -> bool:
        with suppress(OSError, ValueError, AttributeError):  # the objective may have closed or replaced them
            sys.stdout.flush()
            sys.stderr.flush()
        if self._libc:
            self._libc.fflush(None)
        with suppress(OSError):
            return os.fstat(self._file).st_size > 0
        return False
