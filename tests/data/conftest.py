import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

import pytest

from nsplightning.datamodules import download


@pytest.fixture
def write(tmp_path):
    def write(content, name="events.csv", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return str(path)

    return write


class Handler(BaseHTTPRequestHandler):
    """Answers with `server.answer(path, query)`, after spending one of `server.faults` on each request."""

    def do_GET(self):
        url = urlsplit(self.path)
        self.server.requests.append(self.path)
        body = self.server.answer(url.path, dict(parse_qsl(url.query)))
        fault = self.server.faults.pop(0) if self.server.faults else None
        if fault == "silence":
            self.server.stopping.wait(5)
            return
        if fault == "portal":
            body = b"<html>Sign in</html>"
        status = fault if isinstance(fault, int) else 404 if body is None else 200
        body = body if status == 200 else b"{}"
        self.send_response(status)
        if status == 429:
            self.send_header("Retry-After", "0")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == "cut" else body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("NSP_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(download, "FIRST_PAUSE_SECONDS", 0)
    monkeypatch.setattr(download, "SILENCE_SECONDS", 1)
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.requests, server.faults, server.stopping = [], [], threading.Event()
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.stopping.set()
        server.shutdown()
