"""`glyco ui`: Dagster's webserver and daemon, and the reports, on loopback."""

import logging
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from tempfile import TemporaryDirectory

from glyco_pipeline.defs.build import build_definitions
from glyco_pipeline.defs.driver import exclusive
from glyco_pipeline.defs.history import close_dead_runs, open_instance
from glyco_pipeline.defs.launching import QUIET
from glyco_pipeline.defs.listing import SCAN_JOB, has_patients
from glyco_pipeline.defs.own_runs import LOCATION, labelling_runs, tracked_launch
from glyco_pipeline.defs.report_server import LOOPBACK, report_server
from glyco_pipeline.defs.resources import STARTED_IN
from glyco_pipeline.defs.run_queue import cancel_leftover_requests
from glyco_pipeline.errors import GlycoError, InputError
from glyco_pipeline.settings.project import Project
from glyco_pipeline.steps.manifest import manifest_step

_WORKSPACE = f"""\
load_from:
  - python_module:
      module_name: glyco_pipeline.definitions
      location_name: {LOCATION}
"""
log = logging.getLogger(__name__)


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


def list_patients(project: Project) -> None:
    """Scan the raw folder, unless the history has its patients already."""
    home = project.home
    if project.missing_consent():
        return
    try:
        with open_instance(home, project.settings.cluster.is_chosen) as instance:
            if not project.raw_files() or (
                has_patients(instance) and manifest_step(project).current()
            ):
                return
            scan = build_definitions(home.root).resolve_job_def(SCAN_JOB)
            with (
                exclusive(home, wait=False),
                labelling_runs(instance, None, "glyco ui"),
                tracked_launch(home) as tags,
            ):
                scan.execute_in_process(QUIET, instance, tags=tags)
    except GlycoError as error:
        log.warning("The patients could not be listed: %s", error)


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
        # Beside Dagster's own start, so that no raw folder is large enough to delay the UI.
        threading.Thread(target=list_patients, args=[project], daemon=True).start()
        # Started with & or nohup, we ignore SIGINT, and Dagster would inherit that and never stop.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        with subprocess.Popen(command, env=environment, cwd=folder) as dagster:
            for stop in (signal.SIGINT, signal.SIGTERM):
                signal.signal(stop, lambda *_: dagster.send_signal(signal.SIGINT))
            status = dagster.wait()
        reports.shutdown()
    return status
