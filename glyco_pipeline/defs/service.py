"""`glyco ui`: Dagster's webserver and daemon, and the reports, on loopback."""

import os
import re
import signal
import socket
import subprocess
import sys
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory

from glyco_pipeline.defs.history import close_dead_runs, open_instance
from glyco_pipeline.defs.own_runs import LOCATION
from glyco_pipeline.defs.resources import STARTED_IN
from glyco_pipeline.defs.run_queue import cancel_leftover_requests
from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.project import Project
from glyco_pipeline.store.home import Home

LOOPBACK = "127.0.0.1"
_WORKSPACE = f"""\
load_from:
  - python_module:
      module_name: glyco_pipeline.definitions
      location_name: {LOCATION}
"""


def _served_file(home: Home, address: str) -> Path | None:
    if address in ("/", "/index.html"):
        return home.front_page
    if page := re.fullmatch(r"/([\w-]+)/?|/([\w-]+)/([\w-]+\.html)", address):
        return home.report(page[1] or page[2]) / (page[3] or "index.html")
    if card := re.fullmatch(r"/registry/([\w-]+)/(v\d+/model_card\.md)", address):
        return home.registry(card[1]) / card[2]
    return None


def report_server(home: Home, port: int) -> ThreadingHTTPServer:
    """Serves pages and model cards only. A browser will not follow a link from the UI to a file."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            path = _served_file(home, self.path)
            # Another site could point its own name at loopback and read the page.
            if self.headers.get("Host", "").partition(":")[0] not in (LOOPBACK, "localhost"):
                self.send_error(HTTPStatus.FORBIDDEN)
            elif path is None or not path.is_file():
                self.send_error(HTTPStatus.NOT_FOUND, "No such report yet")
            else:
                page = path.read_bytes()
                self.send_response(HTTPStatus.OK)
                kind = "html" if path.suffix == ".html" else "plain"
                self.send_header("Content-Type", f"text/{kind}; charset=utf-8")
                self.send_header("X-Content-Type-Options", "nosniff")
                self.send_header("Content-Length", str(len(page)))
                self.send_header("Cache-Control", "no-store")
                self.end_headers()
                self.wfile.write(page)

        def log_message(self, *args: object) -> None:
            pass

    return ThreadingHTTPServer((LOOPBACK, port), Handler)


def require_free_ports(ui_port: int, report_port: int) -> None:
    if ui_port == report_port:
        raise InputError(f"port {ui_port} is also service.report_port; change one of them")
    for port, option in ((ui_port, "--port"), (report_port, "service.report_port in --config")):
        try:
            socket.create_server((LOOPBACK, port)).close()
        except OSError as error:
            raise InputError(
                f"port {port}: {error.strerror}; choose another with {option}"
            ) from None


def prepare_history(project: Project) -> None:
    """Before the daemon starts, which launches whatever it finds in the queue."""
    with open_instance(project.home, project.settings.cluster.is_chosen) as instance:
        close_dead_runs(instance, project.home)
        cancel_leftover_requests(instance)


def serve(project: Project, port: int) -> int:
    """Runs until interrupted, and returns Dagster's exit status."""
    home = project.home
    history = home.cluster_history if project.settings.cluster.is_chosen else home.dagster
    environment = os.environ | {
        "GLYCO_HOME": str(home.root),
        STARTED_IN: str(Path.cwd()),
        "DAGSTER_HOME": str(history),
        "DAGSTER_DISABLE_TELEMETRY": "1",
        "PYTHONWARNINGS": "ignore",
    }
    command = [sys.executable, "-m", "dagster", "dev", "-w", "workspace.yaml"]
    command += ["--host", LOOPBACK, "--port", str(port), "--log-level", "warning"]
    with (
        report_server(home, project.settings.service.report_port) as reports,
        # Dagster imports modules and reads a .env file from the folder that it runs in. That must
        # be none of a home's, which may come from somebody else.
        TemporaryDirectory(prefix="glyco-ui-") as folder,
    ):
        Path(folder, "workspace.yaml").write_text(_WORKSPACE)
        threading.Thread(target=reports.serve_forever, daemon=True).start()
        # Started with & or nohup, we ignore SIGINT, and Dagster would inherit that and never stop.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with subprocess.Popen(command, env=environment, cwd=folder) as dagster:
            for stop in (signal.SIGINT, signal.SIGTERM):
                signal.signal(stop, lambda *_: dagster.send_signal(signal.SIGINT))
            status = dagster.wait()
        reports.shutdown()
    return status
