"""Run independent jobs, on Ray when that saves time, and cache their results.

A result is kept under a fingerprint of the job's arguments and of all the almab code behind it. It is therefore
used again until the code, the data or the arguments change.
"""

import ast
import atexit
import functools
import hashlib
import os
import pickle
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, fields, is_dataclass
from importlib import metadata
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from almab.core.errors import notify
from almab.core.ray.cluster import ray_session
from almab.core.ray.worker import restore_home

_ROOT = Path(__file__).parents[2]
# A new version of any of these may change a result.
_LIBRARIES = (
    "numpy",
    "scipy",
    "numba",
    "GPy",
    "scikit-learn",
    "statsmodels",
    "optuna",
    "hpbandster",
    "botorch",
    "torch",
)
_SECONDS_WORTH_RAY = 20.0  # Less work than this would not repay the time that Ray takes to start.
_TRIES = 3  # A job that is killed this often, even when it runs alone, is not going to fit.

_OPEN_SESSIONS = ExitStack()
atexit.register(_OPEN_SESSIONS.close)


class _Module(NamedTuple):
    code: str  # Its syntax tree, which has no comments, docstrings or layout.
    imports: frozenset[str]  # The almab modules that it imports.


def _source_file(module: str) -> Path:
    path = _ROOT.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


def _is_ours(module: str) -> bool:
    return module.split(".")[0] == "almab" and _source_file(module).exists()


@functools.cache
def _read_module(module: str) -> _Module:
    tree = ast.parse(_source_file(module).read_text(encoding="utf-8"))
    imported = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module:
            imported.add(node.module)
            imported.update(f"{node.module}.{alias.name}" for alias in node.names)  # A name may be a submodule.
        elif isinstance(node, ast.Import):
            imported.update(alias.name for alias in node.names)
        elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return _Module(ast.dump(tree), frozenset(name for name in imported if _is_ours(name)))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


@functools.cache
def _code_digest(module: str) -> str:
    """Digest the code of one of our modules, and of all those that it imports, however indirectly."""
    reached = {module}
    unread = [module]
    while unread:
        new = _read_module(unread.pop()).imports - reached
        reached |= new
        unread.extend(new)
    return _digest("".join(_read_module(name).code for name in sorted(reached)))


@functools.cache
def library_versions() -> dict[str, str]:
    """Return the version of each installed library that bears on the results."""
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    return {name: installed[name.lower()] for name in _LIBRARIES if name.lower() in installed}


def _is_our_definition(thing: Any) -> bool:
    """Say whether this is a class or function that almab's source fully determines, which a closure is not."""
    if not isinstance(thing, type | FunctionType):
        return False
    is_local_or_lambda = "<" in thing.__qualname__
    return not is_local_or_lambda and _is_ours(thing.__module__)


def fingerprint(thing: Any) -> str:
    """Digest a value, and all the almab code behind each function or object within it.

    A closure, a function from a notebook or an arbitrary object could change without its digest changing, so
    each of those raises TypeError.
    """
    if isinstance(thing, np.ndarray):
        text = f"{thing.dtype}{thing.shape}{hashlib.sha256(thing.tobytes()).hexdigest()}"
    elif isinstance(thing, functools.partial):
        text = fingerprint((thing.func, thing.args, thing.keywords))
    elif is_dataclass(thing) and not isinstance(thing, type):
        values = [getattr(thing, field.name) for field in fields(thing)]
        text = fingerprint([type(thing), *values])
    elif isinstance(thing, dict):
        text = fingerprint(list(thing.items()))
    elif isinstance(thing, list | tuple):
        text = "".join(fingerprint(item) for item in thing)
    elif isinstance(thing, MethodType):
        text = fingerprint((thing.__func__, thing.__self__))
    elif _is_our_definition(thing):
        text = thing.__qualname__ + _code_digest(thing.__module__)
    elif isinstance(thing, str | int | float | range | np.generic | None):
        text = repr(thing)
    else:
        raise TypeError(f"Cannot fingerprint {thing!r}.")
    return _digest(text)


@functools.lru_cache(1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Find the libraries' thread pools.

    That takes longer than a small job. Only an import can add a pool, so the number of modules is the cache's key.
    """
    return ThreadpoolController()


def _compute(function: Callable[[Any], Any], item: Any) -> Any:
    """Do one job on one thread, whether in this process or on a Ray worker."""
    restore_home()
    with _thread_pools(len(sys.modules)).limit(limits=1):
        return function(item)


def shared_ray(address: str) -> Any:
    """Start or join Ray, and keep it until `release_ray`, since a notebook has many rounds of jobs."""
    return _OPEN_SESSIONS.enter_context(ray_session(address))


def release_ray() -> None:
    """Stop any Ray that `shared_ray` started.

    Call this before a notebook's kernel ends. A kernel kills its children first, and Ray then waits for them
    in vain.
    """
    _OPEN_SESSIONS.close()


@dataclass(frozen=True)
class Jobs:
    """Where jobs run and are cached. `cache` is a private folder of pickles, or None to keep nothing."""

    cache: Path | None = None
    ray_address: str = ""

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """Return `[function(item) for item in items]`. Jobs that hold a user's own code are not cached."""
        files = self._cache_files(function, items)
        results: dict[int, Any] = {}

        def load_from_cache(index: int) -> bool:
            """Take a job's result from its file if that can be read, and say whether the result is now known."""
            if index in files:
                with suppress(FileNotFoundError, pickle.UnpicklingError, EOFError):
                    results[index] = pickle.loads(files[index].read_bytes())
            return index in results

        for index, result in self._run(function, items, load_from_cache):
            results[index] = result
            if index in files:
                _save(result, files[index])
        return [results[index] for index in range(len(items))]

    def _cache_files(self, function: Callable[[Any], Any], items: Sequence[Any]) -> dict[int, Path]:
        """Name the file for each job, by its index. There are none if the jobs cannot be cached."""
        if self.cache is None:
            return {}
        try:
            common = fingerprint((function, library_versions()))
            names = [fingerprint((common, item)) for item in items]
        except TypeError:
            return {}
        return {index: self.cache / f"{name}.pickle" for index, name in enumerate(names)}

    def _run(
        self, function: Callable[[Any], Any], items: Sequence[Any], load_from_cache: Callable[[int], bool]
    ) -> Iterator[tuple[int, Any]]:
        """Yield the index and result of each job that is not cached.

        Jobs run in this process until their pace shows that Ray is worth starting for the rest.
        """
        waiting = [index for index in range(len(items)) if not load_from_cache(index)]
        ray_is_running = "ray" in sys.modules and sys.modules["ray"].is_initialized()
        use_ray = bool(self.ray_address) or ray_is_running
        cores = int(os.environ.get("ALMAB_CORES") or os.cpu_count() or 1)
        while waiting and not use_ray:
            index = waiting.pop(0)
            started = time.perf_counter()
            if not load_from_cache(index):  # A notebook that runs beside this one may have done the job by now.
                yield index, _compute(function, items[index])
            seconds_left = (time.perf_counter() - started) * len(waiting)
            use_ray = cores > 1 and len(waiting) > 1 and seconds_left > _SECONDS_WORTH_RAY
        if waiting:
            yield from _on_ray(shared_ray(self.ray_address), function, {index: items[index] for index in waiting})


def _save(result: Any, path: Path) -> None:
    """Write the file under another name first, so that no other process can read half of it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}")
    draft.write_bytes(pickle.dumps(result))
    draft.replace(path)


def _on_ray(ray: Any, function: Callable[[Any], Any], items: dict[int, Any]) -> Iterator[tuple[int, Any]]:
    """Yield the index and result of each job as it ends.

    A job that is killed is tried again after the others, alone, when it has the most memory.
    """
    # If it is given any retries at all, Ray endlessly repeats a job that it killed for lack of memory.
    task = ray.remote(max_retries=0)(_compute)
    shared_function = ray.put(function)
    running = {task.remote(shared_function, item): index for index, item in items.items()}
    to_retry: list[int] = []
    deaths: Counter[int] = Counter()
    try:
        while running or to_retry:
            if not running:
                index = to_retry.pop(0)
                running[task.remote(shared_function, items[index])] = index
            (ended,), _ = ray.wait(list(running), num_returns=1)
            index = running.pop(ended)
            try:
                result = ray.get(ended)
            except ray.exceptions.RayTaskError:
                raise  # This is the job's own error, which would only recur.
            except ray.exceptions.RayError as error:
                deaths[index] += 1
                why = "for lack of memory" if isinstance(error, ray.exceptions.OutOfMemoryError) else "or lost"
                if deaths[index] == _TRIES:
                    raise RuntimeError(
                        f"A job was killed {why} {_TRIES} times, also when it ran alone. Free some memory, "
                        "or ask for fewer replicates. The jobs that finished are cached."
                    ) from error
                notify(f"A job was killed {why}. It will be tried again alone.")
                to_retry.append(index)
            else:
                yield index, result
    finally:
        for reference in running:
            ray.cancel(reference)
