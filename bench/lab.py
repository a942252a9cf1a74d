"""Scratch folders, timed processes and a slow wire, for the benchmarks."""

import contextlib
import os
import queue
import socket
import subprocess
import tempfile
import threading
import time
from pathlib import Path

BUILT = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parent.parent / "target")).resolve() / "release"
CLIENT, SERVER = BUILT / "sync-client", BUILT / "sync-server"
MIB = 1 << 20


def linux_source():
    """Debian's linux-source-6.1, unpacked once."""
    tree = Path(tempfile.gettempdir()) / "linux-source-6.1"
    if not (tree / "virt/lib").is_dir():
        subprocess.run(["tar", "-xf", "/usr/src/linux-source-6.1.tar.xz", "-C", tree.parent], check=True)
    return tree


def until(condition, seconds=300, step=0.001):
    """Waits for a condition, and gives the time that it took."""
    start = time.monotonic()
    while not condition():
        assert time.monotonic() < start + seconds, "waited in vain"
        time.sleep(step)
    return time.monotonic() - start


def holds(path, text):
    with contextlib.suppress(OSError):
        return path.read_text() == text


def status(process, field):
    """A number from /proc/PID/status; sizes are in KiB."""
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field + ":"))


class Lab(contextlib.ExitStack):
    """Two folders and a home. Leaving it stops its processes and removes its files."""

    def __init__(self, source=None):
        super().__init__()
        self.top = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="tlvsync-bench-")))
        self.a, self.b, self.home = self.top / "a", self.top / "b", self.top / "home"
        for folder in self.a, self.b, self.home:
            folder.mkdir()
        if source:
            subprocess.run(["cp", "-a", f"{source}/.", self.a], check=True)

    def start(self, *words, home=None, stdout=subprocess.DEVNULL):
        environment = {"PATH": os.environ["PATH"], "HOME": str(home or self.home)}
        process = subprocess.Popen(
            [str(word) for word in words], env=environment, stdin=subprocess.DEVNULL, stdout=stdout, stderr=subprocess.DEVNULL
        )
        self.callback(lambda: (process.kill(), process.wait()))
        return process

    def serve(self, *words):
        """Starts a server whose words name a free `{port}`."""
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        process = self.start(*(str(word).format(port=port) for word in words))

        def listens():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        until(listens, 30)
        return process, port

    def timed(self, *words, flush=False):
        """Seconds, and the peak bytes of the largest process. `flush` counts writing back too."""
        os.sync()
        start = time.monotonic()
        code = self.start("time", "-f%M", "-o", self.top / "peak", *words).wait()
        if flush:
            os.sync()
        assert code == 0, f"status {code} from {words}"
        return time.monotonic() - start, int((self.top / "peak").read_text()) * 1024

    def check(self, other=None):
        subprocess.run(["diff", "-rq", "--no-dereference", other or self.a, self.b], check=True)


class Wire:
    """A loopback relay that holds each byte back for half a round trip, and counts them."""

    def __init__(self, lab, port, round_trip):
        listener = lab.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.port, self.sizes, self.delay = listener.getsockname()[1], [], round_trip / 2
        self.background(self.accept, listener, port)

    @staticmethod
    def background(work, *arguments):
        def quietly():
            with contextlib.suppress(OSError):
                work(*arguments)

        threading.Thread(target=quietly, daemon=True).start()

    def accept(self, listener, port):
        while True:
            near, far = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
            for source, sink in (near, far), (far, near):
                sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                in_flight = queue.Queue(512)
                self.background(self.take, source, in_flight)
                self.background(self.deliver, sink, in_flight)

    def take(self, source, in_flight):
        try:
            while data := source.recv(MIB // 4):
                self.sizes.append(len(data))
                in_flight.put((time.monotonic() + self.delay, data))
        finally:
            in_flight.put(None)

    def deliver(self, sink, in_flight):
        for due, data in iter(in_flight.get, None):
            time.sleep(max(0, due - time.monotonic()))
            sink.sendall(data)
        sink.shutdown(socket.SHUT_WR)
