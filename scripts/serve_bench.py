"""What `./run_all.sh --bench` runs. It is imported before Voilà is installed, to check the arguments."""

import sys
from pathlib import Path
from typing import Any, NoReturn

PAGE = Path(__file__).resolve().parents[1] / "notebooks" / "page" / "bench.ipynb"


def serve_bench() -> NoReturn:
    """Serve the page with Voilà, on loopback and behind a token."""
    from voila.app import Voila

    class BenchServer(Voila):
        def init_settings(self) -> dict[str, Any]:
            """Each start has a new token, so a reload after a restart meets the login page. Ours says why."""
            settings = super().init_settings()
            settings["jinja2_env"].loader.searchpath.insert(0, str(PAGE.parent))
            return settings

    settings = ["--Voila.ip=127.0.0.1", "--token", "--VoilaConfiguration.file_allowlist=[]"]
    # A page that closes ends its own kernel. These settings end one whose browser vanished without a word.
    settings += ["--MappingKernelManager.cull_idle_timeout=90", "--MappingKernelManager.cull_interval=15"]
    # Voilà's template asks the web for icons that the page does not need.
    sources = "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'self'"
    tornado_settings = {"headers": {"Content-Security-Policy": sources}}
    settings.append(f"--Voila.tornado_settings={tornado_settings}")
    BenchServer.launch_instance([str(PAGE), *settings])
    sys.exit()
