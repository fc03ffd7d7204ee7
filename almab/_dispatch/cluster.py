"""Start Ray quietly and on loopback only, or join the cluster that the user names."""

import logging
import os
import secrets
import site
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_OBJECT_STORE_BYTES = 100 * 2**20  # jobs and results are small, and Binder has 2 GB in all
HOME_VARIABLE = "ALMAB_USER_HOME"


@contextmanager
def ray_session(address: str | None = None) -> Iterator[Any]:
    """Yield the `ray` module, connected. A running Ray is reused; only one started here is stopped."""
    running = sys.modules.get("ray")
    if running is not None and running.is_initialized():
        yield running
        return
    with ExitStack() as stack:
        yield _join(address, stack) if address else _start(stack)


def restore_home() -> None:
    """Call in a worker: it inherits the private HOME that Ray was started under."""
    if home := os.environ.get(HOME_VARIABLE):
        os.environ["HOME"] = home


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _no_notices() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        yield
    finally:
        logging.disable(before)


def _connect(stack: ExitStack, environment: dict[str, str], loopback: bool, **options: Any) -> Any:
    quiet = {
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",  # objectives keep seeing the machine's GPUs
    }
    with _environment(quiet), warnings.catch_warnings(action="ignore"):
        with _no_notices():
            import ray
        from ray._private import ray_constants
        from ray._private.authentication.authentication_token_setup import AuthenticationTokenLoader

        # Ray reads these switches when it is imported, which the user may have done already.
        stack.enter_context(patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
        if loopback:
            stack.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
        # A process remembers its first token, which would lock it out of the next cluster.
        forget_token = AuthenticationTokenLoader.instance().reset_cache
        forget_token()
        stack.callback(forget_token)
        stack.callback(ray.shutdown)
        with _environment(environment):
            ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
    return ray


def _start(stack: ExitStack) -> Any:
    # Ray asks cloud metadata addresses what it runs on, unless HOME holds this file.
    home = stack.enter_context(tempfile.TemporaryDirectory(prefix="almab-", ignore_cleanup_errors=True))
    Path(home, "ray_bootstrap_config.yaml").write_text("{}")
    # Given a token, Ray keeps other users of this machine out without announcing a new token file.
    stack.enter_context(_environment({"RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex()}))
    environment = {name: os.environ.get(name, "1") for name in _THREAD_VARIABLES} | {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "PYTHONUSERBASE": site.getuserbase(),
        HOME_VARIABLE: str(Path.home()),
        "HOME": home,
    }
    return _connect(
        stack, environment, True, address="local", include_dashboard=False, object_store_memory=_OBJECT_STORE_BYTES
    )


def _join(address: str, stack: ExitStack) -> Any:
    host, _, port = address.removeprefix("ray://").rpartition(":")
    if address != "auto":
        try:  # Ray itself retries a wrong address for many minutes
            socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
        except (OSError, ValueError, OverflowError) as error:
            raise ValueError(f"No Ray cluster answers at address {address!r} (expected host:port).") from error
    return _connect(stack, {}, host in ("localhost", "[::1]") or host.startswith("127."), address=address)
