"""A real S3 server on loopback, and a proxy before it that counts, delays and fails requests."""

import http.client
import os
import random
import shutil
import socket
import struct
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlsplit

KEY = "test-key-id"
SECRET = "planted-secret-7f3a9c"
FAULTS = ("slow down", "reset", "short body")
_SLOW_DOWN = b"<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>"


@contextmanager
def s3_server(folder, *, etags=False):
    """Serve each sub-folder of `folder` as a bucket, links included. Gives the `storage_options`.

    With `etags`, rclone hashes a whole file for each request, which suits only small files.
    """
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    rclone = shutil.which("rclone", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    command = [rclone, "serve", "s3", str(folder), "--addr", f"127.0.0.1:{port}", "--config", ""]
    command += ["--auth-key", f"{KEY},{SECRET}", "--copy-links", "--etag-hash", "MD5" if etags else ""]
    # Changes on disk must show at once, but with no cache at all, two writers make rclone spin for minutes.
    command += ["--dir-cache-time", "2ms"]
    server = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        _wait_for(server, port)
        endpoint = f"http://127.0.0.1:{port}"
        yield {
            "key": KEY,
            "secret": SECRET,
            "endpoint_url": endpoint,
            "client_kwargs": {"region_name": "us-east-1"},
        }
    finally:
        server.terminate()
        server.wait()


def _wait_for(server, port):
    deadline = time.monotonic() + 60
    while server.poll() is None and time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.02)
    raise RuntimeError("rclone did not start")


@dataclass
class Traffic:
    """What passed through a proxy. `latency`, `failing` and `faults` may be changed while it runs."""

    storage_options: dict
    latency: float
    failing: float
    faults: tuple
    requests: int = 0
    nbytes: int = 0  # of object data that was sent in full; listings are not counted
    failures: int = 0
    ranges: list = field(default_factory=list)  # (path and query, first byte, byte after the last)

    def reset(self):
        self.requests, self.nbytes, self.failures, self.ranges = 0, 0, 0, []


@contextmanager
def s3_proxy(storage_options, *, latency=0.0, failing=0.0, faults=FAULTS, seed=0):
    """Add `latency` seconds to each request, and fail the share `failing` of them. Gives a `Traffic`."""
    server = _Proxy(("127.0.0.1", 0), _Relay)
    options = {**storage_options, "endpoint_url": f"http://127.0.0.1:{server.server_port}"}
    server.traffic = Traffic(options, latency, failing, faults)
    server.upstream = urlsplit(storage_options["endpoint_url"]).netloc
    server.random, server.lock = random.Random(seed), threading.Lock()
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    try:
        yield server.traffic
    finally:
        server.shutdown()
        server.server_close()


class _Proxy(ThreadingHTTPServer):
    request_queue_size = 512

    def handle_error(self, request, client_address):
        if not isinstance(sys.exception(), OSError):  # clients may hang up, or be killed
            super().handle_error(request, client_address)


class _Relay(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        self.upstream = http.client.HTTPConnection(self.server.upstream)
        try:
            super().handle()
        finally:
            self.upstream.close()

    def log_message(self, *arguments):
        pass

    def relay(self):
        traffic = self.server.traffic
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with self.server.lock:
            failed = self.server.random.random() < traffic.failing
            fault = self.server.random.choice(traffic.faults) if failed else None
            traffic.requests += 1
            traffic.failures += failed
        time.sleep(traffic.latency)
        if fault == "slow down":
            self.reply(
                503, [("Content-Length", len(_SLOW_DOWN))], b"" if self.command == "HEAD" else _SLOW_DOWN
            )
            return
        if fault == "reset":
            self.connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            self.connection.close()
            self.close_connection = True
            return
        # The Host header is signed, so it goes on unchanged.
        self.upstream.request(self.command, self.path, sent or None, dict(self.headers))
        answer = self.upstream.getresponse()
        body = answer.read()
        headers = [pair for pair in answer.getheaders() if pair[0].lower() != "transfer-encoding"]
        if answer.getheader("Content-Length") is None:
            headers.append(("Content-Length", len(body)))
        if fault == "short body":
            body, self.close_connection = body[: len(body) // 2], True
        elif (
            self.command == "GET"
            and "/" in urlsplit(self.path).path.strip("/")
            and answer.status in (200, 206)
        ):
            start = int(self.headers.get("Range", "bytes=0-").removeprefix("bytes=").partition("-")[0] or 0)
            with self.server.lock:
                traffic.nbytes += len(body)
                traffic.ranges.append((self.path, start, start + len(body)))
        self.reply(answer.status, headers, body)

    def reply(self, status, headers, body):
        self.send_response_only(status)
        for name, value in headers:
            if not (self.close_connection and name.lower() == "connection"):
                self.send_header(name, value)
        if self.close_connection:
            self.send_header("Connection", "close")
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_HEAD = do_PUT = do_POST = do_DELETE = relay
