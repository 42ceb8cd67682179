"""`glyco ui`: Dagster's webserver and daemon, and the reports, on loopback."""

import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from tempfile import TemporaryDirectory

from glyco_pipeline.defs.history import close_dead_runs, open_instance
from glyco_pipeline.defs.own_runs import LOCATION
from glyco_pipeline.defs.report_server import LOOPBACK, report_server
from glyco_pipeline.defs.resources import STARTED_IN
from glyco_pipeline.defs.run_queue import cancel_leftover_requests
from glyco_pipeline.errors import InputError
from glyco_pipeline.settings.project import Project

_WORKSPACE = f"""\
load_from:
  - python_module:
      module_name: glyco_pipeline.definitions
      location_name: {LOCATION}
"""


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
