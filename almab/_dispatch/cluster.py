"""Start Ray quietly and on loopback only, or join the cluster that the user names."""

import importlib.util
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

from almab._dispatch.termination import sigterm_as_interrupt
from almab._dispatch.worker import HOME_VARIABLE

TESTED_RAY = "ray>=2.61,<2.62"  # as in pyproject.toml
_OBJECT_STORE_BYTES = 100 * 2**20  # jobs and results are small, and Binder has 2 GB in all
_LONGEST_ROOT = 20  # Ray's sockets lie deep below it, and the path of a socket is limited to 103 bytes


@contextmanager
def ray_session(address: str | None = None) -> Iterator[Any]:
    """Yield the `ray` module, connected. A running Ray is reused; only one started here is stopped."""
    if not isinstance(address, str | None):
        raise ValueError(f'address must be text such as "host:6379", not {address!r}.')
    with sigterm_as_interrupt() as take_sigterm, ExitStack() as stack:
        ray: Any = sys.modules.get("ray")
        if ray is not None and ray.is_initialized():
            if address and not _is_connected_to(ray, address):
                raise ValueError(
                    f"address is {address!r}, but this process is connected to another Ray. "
                    "Leave address out, or call ray.shutdown() first."
                )
        else:
            source = "address"
            if address in (None, "", "auto") and os.environ.get("RAY_ADDRESS"):
                source, address = "RAY_ADDRESS", os.environ["RAY_ADDRESS"]
            ray = _join(address, source, stack) if address and address != "local" else _start(stack)
            take_sigterm()
        yield ray


def _is_connected_to(ray: Any, address: str) -> bool:
    if address == "auto" or "://" in address:
        return address == "auto" or ray.util.client.ray.is_connected()
    here = ray.util.get_node_ip_address()
    if address == "local":
        return all(node["NodeManagerAddress"] == here for node in ray.nodes() if node["Alive"])

    def meanings(address: str) -> set[tuple[str, int]]:
        try:
            ends = [each[4] for each in socket.getaddrinfo(*_host_and_port(address))]
        except (OSError, ValueError, OverflowError):
            return set()
        return {(here if _is_loopback(str(end[0])) else str(end[0]), int(end[1])) for end in ends}

    return bool(meanings(address) & meanings(ray.get_runtime_context().gcs_address))


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def _is_loopback(host: str) -> bool:
    return host in ("localhost", "::1") or host.startswith("127.")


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
        try:
            from ray._private import ray_constants
            from ray._private.authentication.authentication_token_setup import AuthenticationTokenLoader

            # Ray reads these switches when it is imported, which the user may have done already.
            stack.enter_context(patch.object(ray_constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False))
            if loopback:
                stack.enter_context(patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False))
            # A process remembers its first token, which would lock it out of the next cluster.
            forget_token = AuthenticationTokenLoader.instance().reset_cache
        except (ImportError, AttributeError) as error:
            raise RuntimeError(
                f"Ray {ray.__version__} lacks a switch that keeps it from reaching beyond this machine, so it was "
                f'not started. Run pip install "{TESTED_RAY}", or call ray.init yourself before this.'
            ) from error
        forget_token()
        stack.callback(forget_token)
        stack.callback(ray.shutdown, wait_for_processes=True)  # or they would write to a folder being removed
        with _environment(environment):
            ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
    return ray


def _start(stack: ExitStack) -> Any:
    root = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    if len(os.fsencode(root)) > _LONGEST_ROOT and os.name == "posix":
        # A link keeps the sockets' paths short, and Ray's files on the disk that the user chose.
        short = stack.enter_context(tempfile.TemporaryDirectory(prefix="a", dir="/tmp"))
        os.makedirs(root, exist_ok=True)
        Path(short, "t").symlink_to(os.path.abspath(root))
        root = os.path.join(short, "t")
    os.makedirs(root, exist_ok=True)
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="almab", dir=root, ignore_cleanup_errors=True))
    # Ray asks cloud metadata addresses what it runs on, unless HOME holds this file.
    Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
    # Given a token, Ray keeps other users of this machine out without announcing a new token file.
    stack.enter_context(_environment({"RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex()}))
    environment = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_TMPDIR": folder,
        "PYTHONUSERBASE": site.getuserbase(),
        HOME_VARIABLE: str(Path.home()),
        "HOME": folder,
    }
    return _connect(
        stack, environment, True, address="local", include_dashboard=False, object_store_memory=_OBJECT_STORE_BYTES
    )


def _join(address: str, source: str, stack: ExitStack) -> Any:
    direct, host = address.removeprefix("ray://"), ""
    if "://" in direct:
        raise ValueError(f"{source} is {address!r}. Give the head node's host:port, as `ray start` prints it.")
    if direct != address and importlib.util.find_spec("grpc") is None:
        raise ValueError(
            f'{source} is {address!r}, which needs Ray Client: pip install "ray[client]". '
            "Or run on a node of the cluster, and give its head's host:port."
        )
    if address != "auto":
        try:  # Ray itself retries a wrong address for many minutes
            host, port = _host_and_port(direct)
            socket.create_connection((host, port), timeout=10).close()
        except (OSError, ValueError, OverflowError) as error:
            raise ValueError(f"No Ray cluster answers at {source} {address!r} (expected host:port).") from error
    try:
        return _connect(stack, {}, _is_loopback(host), address=address)
    except ConnectionError as error:
        raise ValueError(f"No Ray cluster answers at {source} {address!r}: {error}") from error
