"""Run independent jobs, on Ray when that pays, and keep each result until code, data or arguments change."""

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
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from almab._dispatch.cluster import ray_session
from almab._dispatch.worker import restore_home
from almab._errors import notify

_ROOT = Path(__file__).parents[2]
_LIBRARIES = ("numpy", "scipy", "GPy", "scikit-learn", "statsmodels", "optuna", "hpbandster", "botorch", "torch")
_SECONDS_WORTH_RAY = 20.0
_TRIES = 3
_OPEN_SESSIONS = ExitStack()
atexit.register(_OPEN_SESSIONS.close)


@functools.cache
def _read_module(module: str) -> tuple[str, frozenset[str]]:
    """A module's code without comments, docstrings or layout, and the almab modules that it imports."""
    tree = ast.parse(_source(module).read_text(encoding="utf-8"))
    imported = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module:
            imported |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node):
            del node.body[0]
    return ast.dump(tree), frozenset(name for name in imported if _is_ours(name))


def _source(module: str) -> Path:
    path = _ROOT.joinpath(*module.split("."))
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


def _is_ours(module: str) -> bool:
    return module.split(".")[0] == "almab" and _source(module).exists()


@functools.cache
def _code_digest(module: str) -> str:
    seen, waiting = set(), {module} if _is_ours(module) else set()
    while waiting:
        seen |= waiting
        waiting = {name for each in waiting for name in _read_module(each)[1]} - seen
    return hashlib.sha256("".join(_read_module(name)[0] for name in sorted(seen)).encode()).hexdigest()


@functools.cache
def library_versions() -> dict[str, str]:
    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    return {name: installed[name.lower()] for name in _LIBRARIES if name.lower() in installed}


def fingerprint(thing: Any) -> str:
    """A digest of a value, and of all the almab code behind each function or object within it."""
    if isinstance(thing, np.ndarray):
        text = f"{thing.dtype}{thing.shape}{hashlib.sha256(thing.tobytes()).hexdigest()}"
    elif isinstance(thing, functools.partial):
        text = fingerprint((thing.func, thing.args, thing.keywords))
    elif is_dataclass(thing) and not isinstance(thing, type):
        text = fingerprint([type(thing), *(getattr(thing, field.name) for field in fields(thing))])
    elif isinstance(thing, dict):
        text = fingerprint(list(thing.items()))
    elif isinstance(thing, list | tuple):
        text = "".join(map(fingerprint, thing))
    elif isinstance(thing, MethodType):
        text = fingerprint((thing.__func__, thing.__self__))
    elif isinstance(thing, type | FunctionType) and "<" not in thing.__qualname__ and _is_ours(thing.__module__):
        text = thing.__qualname__ + _code_digest(thing.__module__)
    elif isinstance(thing, str | int | float | range | np.generic | None):
        text = repr(thing)
    else:  # a closure, a function from a notebook or an arbitrary object could change without its digest changing
        raise TypeError(f"Cannot fingerprint {thing!r}.")
    return hashlib.sha256(text.encode()).hexdigest()


@functools.lru_cache(1)
def _thread_pools(modules_loaded: int) -> ThreadpoolController:
    """Finding them takes longer than a small job, and only an import can add one."""
    return ThreadpoolController()


def _compute(function: Callable[[Any], Any], item: Any) -> Any:
    restore_home()
    with _thread_pools(len(sys.modules)).limit(limits=1):
        return function(item)


def shared_ray(address: str) -> Any:
    """One Ray until `release_ray`: a notebook has many rounds of jobs."""
    return _OPEN_SESSIONS.enter_context(ray_session(address))


def release_ray() -> None:
    """Best done before a kernel ends: it kills its children first, and Ray then waits for them in vain."""
    _OPEN_SESSIONS.close()


@dataclass(frozen=True)
class Jobs:
    """`cache` is a private folder of pickles, or None to keep nothing."""

    cache: Path | None = None
    ray_address: str = ""

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        """`[function(item) for item in items]`, wherever it runs. Jobs that hold a user's code are not cached."""
        paths: list[Path | None] = [None] * len(items)
        if self.cache:
            with suppress(TypeError):
                stem = fingerprint((function, library_versions()))
                paths = [self.cache / f"{fingerprint((stem, item))}.pickle" for item in items]
        results: dict[int, Any] = {}

        def is_missing(index: int) -> bool:
            if (path := paths[index]) and index not in results:
                with suppress(FileNotFoundError, pickle.UnpicklingError, EOFError):
                    results[index] = pickle.loads(path.read_bytes())
            return index not in results

        for index, result in self._run(function, items, is_missing):
            results[index] = result
            if path := paths[index]:
                path.parent.mkdir(parents=True, exist_ok=True)
                draft = path.with_suffix(f".{os.getpid()}")
                draft.write_bytes(pickle.dumps(result))
                draft.replace(path)
        return [results[index] for index in range(len(items))]

    def _run(
        self, function: Callable[[Any], Any], items: Sequence[Any], is_missing: Callable[[int], bool]
    ) -> Iterator[tuple[int, Any]]:
        waiting = list(filter(is_missing, range(len(items))))
        on_ray = bool(self.ray_address) or ("ray" in sys.modules and sys.modules["ray"].is_initialized())
        spare_cores = int(os.environ.get("ALMAB_CORES") or os.cpu_count() or 1) > 1
        while waiting and not on_ray:
            started, index = time.perf_counter(), waiting.pop(0)
            if is_missing(index):  # a notebook that runs beside this one may have done it by now
                yield index, _compute(function, items[index])
            left = (time.perf_counter() - started) * len(waiting)
            on_ray = spare_cores and len(waiting) > 1 and left > _SECONDS_WORTH_RAY
        if waiting:
            yield from _on_ray(shared_ray(self.ray_address), function, {index: items[index] for index in waiting})


def _on_ray(ray: Any, function: Callable[[Any], Any], items: dict[int, Any]) -> Iterator[tuple[int, Any]]:
    """A job that is killed is tried again alone, when it has the most memory."""
    # Given any retries at all, Ray repeats a job that it killed for memory without end.
    task, shared = ray.remote(max_retries=0)(_compute), ray.put(function)
    running = {task.remote(shared, item): index for index, item in items.items()}
    killed: list[int] = []
    deaths: Counter[int] = Counter()
    try:
        while running or killed:
            if not running:
                running[task.remote(shared, items[killed[0]])] = killed[0]
                del killed[0]
            (ready,), _ = ray.wait(list(running), num_returns=1)
            index = running.pop(ready)
            try:
                result = ray.get(ready)
            except ray.exceptions.RayTaskError:  # the job's own error would only recur
                raise
            except ray.exceptions.RayError as error:
                deaths[index] += 1
                why = "for lack of memory" if isinstance(error, ray.exceptions.OutOfMemoryError) else "or lost"
                if deaths[index] == _TRIES:
                    raise RuntimeError(
                        f"A job was killed {why} {_TRIES} times, also when it ran alone. Free some memory, "
                        "or ask for fewer replicates. The jobs that finished are cached."
                    ) from error
                notify(f"A job was killed {why}. It will be tried again alone.")
                killed.append(index)
            else:
                yield index, result
    finally:
        for reference in running:
            ray.cancel(reference)
