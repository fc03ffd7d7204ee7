"""What `./run_all.sh --bench` runs. Like the command line that imports it, it needs only the standard library."""

import os
import sys
from pathlib import Path
from typing import NoReturn

PAGE = Path(__file__).resolve().parents[1] / "notebooks" / "page" / "bench.ipynb"


def serve_bench() -> NoReturn:
    """Serve the page on loopback, behind a token. Voilà takes this process's place, so signals reach it."""
    settings = ["--Voila.ip=127.0.0.1", "--token", "--VoilaConfiguration.file_allowlist=[]"]
    # A page that closes ends its own kernel. These settings end one whose browser vanished without a word.
    settings += ["--MappingKernelManager.cull_idle_timeout=90", "--MappingKernelManager.cull_interval=15"]
    # Voilà's template asks the web for icons that the page does not need.
    sources = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'self'"
    tornado_settings = {"headers": {"Content-Security-Policy": sources}}
    settings.append(f"--Voila.tornado_settings={tornado_settings}")
    os.execv(sys.executable, [sys.executable, "-m", "voila", str(PAGE), *settings])
