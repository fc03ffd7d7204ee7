"""Start Ray quietly and on loopback only, or join the cluster that the user names."""

import importlib
import importlib.util
import inspect
import json
import logging
import os
import platform
import secrets
import site
import socket
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

from almab.core.ray.interrupts import sigterm_as_interrupt
from almab.core.ray.worker import SAVED_HOME_VARIABLE, restore_environment

# A local start uses private switches of Ray's, which were checked in this version. Joining a cluster needs none.
_TESTED_VERSION = (2, 61)
TESTED_RAY = "ray=={}.{}.*".format(*_TESTED_VERSION)
# Python finds the home folder in USERPROFILE on Windows, and in HOME elsewhere.
_HOME_VARIABLES = ("HOME", "USERPROFILE")
# Jobs and results are small, and Binder has 2 GB of memory in all.
_OBJECT_STORE_BYTES = 100 * 2**20
# Ray's sockets lie deep below its temporary folder, and the path of a socket may have only 103 bytes.
_LONGEST_TEMPORARY_ROOT = 20
_PROBE_SECONDS = 10
_QUIET_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Otherwise Ray hides the machine's GPUs from a worker that has reserved none.
    "RAY_ACCEL_ENV_VAR_OVERRIDE_ON_ZERO": "0",
}


@contextmanager
def ray_session(address: str | None = None) -> Iterator[Any]:
    """Yield the `ray` module, connected. A Ray that is already running is reused, and is left running."""
    if not isinstance(address, str | None):
        raise ValueError(f'address must be text such as "host:6379", not {address!r}.')
    with sigterm_as_interrupt() as install_sigterm_handler, ExitStack() as cleanup:
        ray = _import_ray()
        if ray.is_initialized():
            if address and not _is_connected_to(ray, address):
                raise ValueError(
                    f"address is {address!r}, but this process is connected to another Ray. "
                    "Leave address out, or call ray.shutdown() first."
                )
        else:
            source = "address"
            if address in (None, "", "auto") and os.environ.get("RAY_ADDRESS"):
                source = "RAY_ADDRESS"
                address = os.environ["RAY_ADDRESS"]
            if address and address != "local":
                _join(ray, address, source, cleanup)
            else:
                _start(ray, cleanup)
            install_sigterm_handler()
        yield ray


def _import_ray() -> Any:
    try:
        with _environment(_QUIET_ENVIRONMENT), warnings.catch_warnings(action="ignore"), _no_log_messages():
            return importlib.import_module("ray")
    except ModuleNotFoundError as error:
        if error.name != "ray":
            raise
        system = f"Python {platform.python_version()} on {platform.system()} {platform.machine()}"
        raise RuntimeError(
            "run needs Ray, which is not installed. almab leaves it out where Ray has no wheel, as on Intel Macs "
            f'and the newest Python. This is {system}: if pip install "{TESTED_RAY}" or a later version finds '
            "nothing, evaluate your function yourself, between ask() and tell(), which need no Ray."
        ) from error


def _start(ray: Any, cleanup: ExitStack) -> None:
    """Start a Ray that listens on loopback only, and contacts nothing outside this machine."""
    remedy = f'Run pip install "{TESTED_RAY}", give the address of a cluster, or call ray.init yourself first.'
    major, minor = ray.__version__.split(".")[:2]
    if (int(major), int(minor)) < _TESTED_VERSION:
        raise RuntimeError(
            f"Ray {ray.__version__} is older than the version that almab can keep from reaching beyond this "
            f"machine, so it was not started. {remedy}"
        )
    try:
        _turn_off("RAY_ENABLE_UV_RUN_RUNTIME_ENV", cleanup)
        _turn_off("ENABLE_RAY_CLUSTER", cleanup)
        _forget_token_now_and_later(cleanup)
    except (ImportError, AttributeError) as error:
        raise RuntimeError(
            f"Ray {ray.__version__} lacks a switch that keeps it from reaching beyond this machine, so it was "
            f"not started. {remedy}"
        ) from error

    folder = _temporary_folder(cleanup)
    # Ray asks cloud metadata addresses what it is running on, unless the home folder holds this file.
    Path(folder, "ray_bootstrap_config.yaml").write_text("{}")
    # With a token, Ray keeps other users of this machine out, and does not announce a new token file.
    token = os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex()
    cleanup.enter_context(_environment({"RAY_AUTH_TOKEN": token}))
    environment = {
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_TMPDIR": folder,
        **_private_home(folder),
    }
    with _environment(environment):
        _init(ray, cleanup, address="local", include_dashboard=False, object_store_memory=_OBJECT_STORE_BYTES)


def _private_home(folder: str) -> dict[str, str]:
    """Return the environment in which `folder` is the home folder. Workers can restore the real one from it."""
    users_home = {name: os.environ.get(name) for name in _HOME_VARIABLES}
    return {
        **dict.fromkeys(_HOME_VARIABLES, folder),
        SAVED_HOME_VARIABLE: json.dumps(users_home),
        # Packages that were installed for this user alone are found through the home folder.
        "PYTHONUSERBASE": site.getuserbase(),
    }


def _temporary_folder(cleanup: ExitStack) -> str:
    root = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    os.makedirs(root, exist_ok=True)
    if len(os.fsencode(root)) > _LONGEST_TEMPORARY_ROOT and os.name == "posix":
        # A link keeps the sockets' paths short, while Ray's files stay on the disk that the user chose.
        link = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="a", dir="/tmp")), "t")
        link.symlink_to(os.path.abspath(root))
        root = str(link)
    return cleanup.enter_context(tempfile.TemporaryDirectory(prefix="almab", dir=root, ignore_cleanup_errors=True))


def _join(ray: Any, address: str, source: str, cleanup: ExitStack) -> None:
    """Join a cluster. `source` says where the address came from, for messages."""
    host_and_port = address.removeprefix("ray://")
    if "://" in host_and_port:
        raise ValueError(f"{source} is {address!r}. Give the head node's host:port, as `ray start` prints it.")
    if address.startswith("ray://") and importlib.util.find_spec("grpc") is None:
        raise ValueError(
            f'{source} is {address!r}, which needs Ray Client: pip install "ray[client]". '
            "Or run on a node of the cluster, and give its head's host:port."
        )
    host = ""
    if address != "auto":
        try:  # Ray itself would retry a wrong address for many minutes.
            host, port = _split_address(host_and_port)
            socket.create_connection((host, port), timeout=_PROBE_SECONDS).close()
        except (OSError, ValueError, OverflowError) as error:
            raise ValueError(f"No Ray cluster answers at {source} {address!r} (expected host:port).") from error

    # The cluster decides which version of Ray this is, so each switch is used only if it is there.
    with suppress(ImportError, AttributeError):
        _turn_off("RAY_ENABLE_UV_RUN_RUNTIME_ENV", cleanup)
    with suppress(ImportError, AttributeError):
        _forget_token_now_and_later(cleanup)
    if _is_loopback(host):
        with suppress(ImportError, AttributeError):
            _turn_off("ENABLE_RAY_CLUSTER", cleanup)
    try:
        _init(ray, cleanup, address=address)
    except ConnectionError as error:
        raise ValueError(f"No Ray cluster answers at {source} {address!r}: {error}") from error


def _init(ray: Any, cleanup: ExitStack, **options: Any) -> None:
    # Ray's processes must have ended before their folder is removed. Older versions cannot wait for them.
    can_wait = "wait_for_processes" in inspect.signature(ray.shutdown).parameters
    cleanup.callback(ray.shutdown, **({"wait_for_processes": True} if can_wait else {}))
    with _environment(_QUIET_ENVIRONMENT), warnings.catch_warnings(action="ignore"):
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)


def _turn_off(switch: str, cleanup: ExitStack) -> None:
    """Ray reads its switches from the environment on import, which the user may have done already."""
    constants = importlib.import_module("ray._private.ray_constants")
    cleanup.enter_context(patch.object(constants, switch, False))


def _forget_token_now_and_later(cleanup: ExitStack) -> None:
    """A process remembers its first token, which would lock it out of the next cluster."""
    from ray._private.authentication.authentication_token_setup import AuthenticationTokenLoader

    forget_token = AuthenticationTokenLoader.instance().reset_cache
    forget_token()
    cleanup.callback(forget_token)


def _is_connected_to(ray: Any, address: str) -> bool:
    """Return whether the Ray that is running in this process is the one that `address` means."""
    if address == "auto":
        return True
    if "://" in address:
        return ray.util.client.ray.is_connected()
    this_machine = ray.util.get_node_ip_address()
    if address == "local":
        return all(node["NodeManagerAddress"] == this_machine for node in ray.nodes() if node["Alive"])
    connected = ray.get_runtime_context().gcs_address
    return not _endpoints(address, this_machine).isdisjoint(_endpoints(connected, this_machine))


def _endpoints(address: str, this_machine: str) -> set[tuple[str, int]]:
    """Return every IP address and port that "host:port" may mean. Loopback counts as `this_machine`."""
    try:
        found = socket.getaddrinfo(*_split_address(address))
    except (OSError, ValueError, OverflowError):
        return set()
    endpoints = set()
    for *_, socket_address in found:
        host, port = str(socket_address[0]), int(socket_address[1])
        endpoints.add((this_machine if _is_loopback(host) else host, port))
    return endpoints


def _split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def _is_loopback(host: str) -> bool:
    return host in ("localhost", "::1") or host.startswith("127.")


@contextmanager
def _environment(settings: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables within the block, and leave all others as the block sets them."""
    before = {name: os.environ.get(name) for name in settings}
    os.environ.update(settings)
    try:
        yield
    finally:
        restore_environment(before)


@contextmanager
def _no_log_messages() -> Iterator[None]:
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        yield
    finally:
        logging.disable(before)
