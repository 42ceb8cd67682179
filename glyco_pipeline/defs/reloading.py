"""Have the UI reload its definitions when the orders change what Dagster fixes at loading."""

import json
import logging
import threading
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from glyco_pipeline.errors import GlycoError
from glyco_pipeline.settings.orders import read_orders
from glyco_pipeline.settings.sections import Service
from glyco_pipeline.store.home import Home

_LOOK_SECONDS = 5
_PATIENCE_SECONDS = 300

log = logging.getLogger(__name__)


def timing(service: Service) -> tuple[str, str, int]:
    return service.retrain_cron, service.time_zone, service.poll_seconds


def _reload(url: str) -> None:
    body = json.dumps({"query": "mutation {reloadWorkspace {__typename}}"}).encode()
    request = urllib.request.Request(f"{url}/graphql", body, {"Content-Type": "application/json"})
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    without_proxy.open(request, timeout=_PATIENCE_SECONDS).close()


@contextmanager
def following_timing(home: Home, url: str) -> Iterator[None]:
    """Around the life of the UI at `url`."""
    is_over = threading.Event()

    def follow(loaded: tuple[str, str, int]) -> None:
        while not is_over.wait(_LOOK_SECONDS):
            with suppress(GlycoError, OSError):  # a broken edit, or a UI that is still starting
                if (ordered := timing(read_orders(home).settings.service)) != loaded:
                    _reload(url)
                    loaded = ordered
                    log.info("The sensor and the schedule now have the timing of the orders")

    at_start = timing(read_orders(home).settings.service)
    threading.Thread(target=follow, args=[at_start], daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
