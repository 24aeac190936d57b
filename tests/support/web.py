"""A web server on loopback whose files, headers and faults a test sets."""

import gzip
import threading
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote


@dataclass
class Site:
    """`files` maps a path, with or without its query, to its bytes and headers. `answer` may overrule it."""

    url: str
    files: dict = field(default_factory=dict)
    requests: list = field(default_factory=list)  # (method, path and query, headers)
    answer: object = None  # takes the method, the path and the headers; gives None, or a status and a body


@contextmanager
def web_server():
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.site = Site(f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.site
        finally:
            server.shutdown()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"  # an S3 client waits for "100 Continue"
    disable_nagle_algorithm = True

    def log_message(self, *arguments):
        pass

    def serve(self):
        site, path = self.server.site, unquote(self.path)
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        site.requests.append((self.command, path, self.headers))
        if overruled := site.answer and site.answer(self.command, path, self.headers):
            return self.reply(*overruled, {})
        found = site.files.get(path) or site.files.get(path.partition("?")[0])
        if found is None:
            return self.reply(404, b"", {})
        body, headers = found[0], dict(found[1])
        if headers.get("Last-Modified") == "now":
            headers["Last-Modified"] = headers["Date"] = self.date_time_string()
        if "gzip" in self.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = gzip.compress(body, mtime=0), "gzip"
        if "Range" not in self.headers:
            return self.reply(200, body, headers)
        first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
        headers["Content-Range"] = f"bytes {first}-{last}/{len(body)}"
        return self.reply(206, body[first : last + 1], headers)

    def reply(self, status, body, headers):
        self.send_response_only(status)
        for name, value in {"Date": self.date_time_string(), "Content-Length": len(body), **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = serve
