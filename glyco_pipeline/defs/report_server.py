"""Serve a home's reports on loopback, beside the UI."""

import re
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from glyco_pipeline.store.confinement import is_plain_file
from glyco_pipeline.store.home import Home

LOOPBACK = "127.0.0.1"
# Our pages say this themselves. One from somebody else could have a script that drives the UI.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; form-action 'none'"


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
            elif not is_plain_file(home.root, path):
                self.send_error(HTTPStatus.FORBIDDEN, "Links and hard links are not served")
            else:
                page = path.read_bytes()
                self.send_response(HTTPStatus.OK)
                kind = "html" if path.suffix == ".html" else "plain"
                self.send_header("Content-Type", f"text/{kind}; charset=utf-8")
                self.send_header("X-Content-Type-Options", "nosniff")
                self.send_header("Content-Security-Policy", _POLICY)
                self.send_header("Content-Length", str(len(page)))
                self.send_header("Cache-Control", "no-store")
                self.end_headers()
                self.wfile.write(page)

        def log_message(self, *args: object) -> None:
            pass

    return ThreadingHTTPServer((LOOPBACK, port), Handler)
