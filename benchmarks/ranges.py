"""A file server for zsync, which needs several ranges in one answer. It counts its bytes."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path, PurePosixPath

from _sketchcast_coordinator.local.ports import HOST


class Server(ThreadingHTTPServer):
    def __init__(self, folder: Path) -> None:
        super().__init__((HOST, 0), _Handler)
        self.folder, self.url, self.bytes = folder, f"http://{HOST}:{self.server_port}", 0


@contextmanager
def serving(folder: Path) -> Iterator[Server]:
    with Server(folder) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    server: Server

    def do_GET(self) -> None:
        path = self.server.folder / PurePosixPath(self.path).name
        size, parts = path.stat().st_size, []
        with path.open("rb") as file:
            for first, last in re.findall(r"(\d+)-(\d+)", self.headers.get("Range", "")):
                file.seek(int(first))
                data = file.read(int(last) - int(first) + 1)
                end = int(first) + len(data) - 1
                parts.append((f"Content-Range: bytes {first}-{end}/{size}\r\n", data))
            header, body = parts[0] if parts else ("", file.read())
        if len(parts) > 1:
            header = "Content-Type: multipart/byteranges; boundary=part\r\n"
            pieces = (f"\r\n--part\r\n{line}\r\n".encode() + data for line, data in parts)
            body = b"".join(pieces) + b"\r\n--part--\r\n"
        status = "206 Partial Content" if parts else "200 OK"
        head = f"HTTP/1.1 {status}\r\n{header}Content-Length: {len(body)}\r\n\r\n".encode()
        self.server.bytes += len(self.raw_requestline) + len(str(self.headers)) + len(head + body)
        self.wfile.write(head + body)
