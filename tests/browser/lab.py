"""A scratch home with the programs in it, and Chromium through its WebDriver. Only the standard library is needed."""

import base64
import contextlib
import http.client
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ELEMENT = "element-6066-11e4-a52e-4f735466cecf"
KEYS = {"tab": "\ue004", "enter": "\ue007", "escape": "\ue00c", "end": "\ue010", "down": "\ue015"}
# The browser talks to the page and to nobody else.
CHROMIUM = [
    "--headless=new", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--no-first-run", "--no-pings",
    "--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--hide-scrollbars", "--lang=en-US",
]


def isolate():
    """Starts this script again in a network namespace of its own, where that can be had."""
    enter = ["unshare", "--net", *(["--map-root-user"] if os.geteuid() else []), "sh", "-c"]
    up = "PATH=$PATH:/usr/sbin:/sbin ip link set lo up"
    if "TLVSYNC_ISOLATED" not in os.environ and subprocess.run([*enter, up], capture_output=True).returncode == 0:
        os.environ["TLVSYNC_ISOLATED"] = "1"
        os.execvp(enter[0], [*enter, f'{up} && exec "$@"', "sh", sys.executable, "-B", *sys.argv])


def wait_for(what, find):
    deadline = time.monotonic() + 120
    while not (found := find()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.05)
    return found


class Scratch(contextlib.ExitStack):
    """A temporary folder, and processes that end with it."""

    def __init__(self):
        super().__init__()
        self.top = Path(self.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))).resolve()
        self.env = {"HOME": str(self.top), "PATH": os.environ["PATH"], "TLVSYNC_PASSPHRASE": "a test of the page"}

    def spawn(self, *words):
        """Gives the process, and the file that gets its output."""
        log = self.enter_context(tempfile.NamedTemporaryFile())
        process = subprocess.Popen(
            words, env=self.env, cwd=self.top, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
        )

        def end():
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()

        self.callback(end)
        return process, Path(log.name)


class Home(Scratch):
    def __init__(self, programs):
        super().__init__()
        self.client = str(Path(programs).resolve() / "sync-client")

    def write(self, name, content):
        path = self.top / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())

    def read(self, name):
        path = self.top / name
        return path.read_text() if path.exists() else None

    def sync(self, *words, status=0):
        ran = subprocess.run([self.client, *words], env=self.env, cwd=self.top, stdin=subprocess.DEVNULL, capture_output=True)
        assert ran.returncode == status, ran.stderr + ran.stdout[-2000:]
        return ran.stdout.decode()

    def watch(self, *words):
        process, log = self.spawn(self.client, "--watch", *words)
        wait_for("the watch", lambda: re.search("watching both sides|paused", log.read_text()))
        return process

    def serve(self):
        """Gives the page's address."""
        self.server, log = self.spawn(self.client, "--web", "0")
        return wait_for("the address", lambda: re.search(r"(http://\S+)\n", log.read_text()))[1]


class Browser(Scratch):
    def __init__(self):
        super().__init__()
        _, log = self.spawn("chromedriver", "--port=0")
        self.port = int(wait_for("chromedriver", lambda: re.search(r"successfully on port (\d+)", log.read_text()))[1])
        options = {"goog:chromeOptions": {"args": [*CHROMIUM, f"--user-data-dir={self.top}/profile"]}, "goog:loggingPrefs": {"browser": "SEVERE"}}
        self.session = ""
        self.session = "/" + self.call("", capabilities={"alwaysMatch": options})["sessionId"]
        self.look()

    def call(self, path, method="POST", **body):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=180)) as connection:
            connection.request(method, f"/session{self.session}{path}", json.dumps(body) if method == "POST" else None)
            response = connection.getresponse()
            value = json.load(response)["value"]
        if response.status != 200:
            raise RuntimeError(value["message"])
        return value

    def look(self, width=1200, height=800, scheme="light", scale=1):
        metrics = {"width": width, "height": height, "deviceScaleFactor": scale, "mobile": False}
        self.call("/goog/cdp/execute", cmd="Emulation.setDeviceMetricsOverride", params=metrics)
        media = {"features": [{"name": "prefers-color-scheme", "value": scheme}]}
        self.call("/goog/cdp/execute", cmd="Emulation.setEmulatedMedia", params=media)

    def open(self, address):
        self.call("/url", url=address)

    def run(self, script, *args):
        return self.call("/execute/sync", script=script, args=args)

    def text(self):
        return self.run("return document.body.innerText")

    def sees(self, text):
        try:
            wait_for(text, lambda: text in self.text())
        except AssertionError as error:
            raise AssertionError(f"{error}. The page says:\n{self.text()}") from None

    def click(self, text):
        """A real click on the first control in sight that has this text."""
        find = """return [...document.querySelectorAll('button:enabled, a, summary, [role=option]')]
            .find((control) => control.checkVisibility() && control.textContent.includes(arguments[0]))"""

        def attempt():
            # The control may be drawn anew between the two calls.
            with contextlib.suppress(RuntimeError):
                control = self.run(find, text)
                return control and (self.call(f"/element/{control[ELEMENT]}/click") or True)

        wait_for(f"a control that says {text}", attempt)

    def press(self, *keys):
        strokes = [{"type": kind, "value": KEYS.get(key, key)} for key in keys for kind in ("keyDown", "keyUp")]
        self.call("/actions", actions=[{"type": "key", "id": "keys", "actions": strokes}])

    def errors(self):
        """What the console has had since the last call: exceptions, and violations of the security policy."""
        return [entry["message"] for entry in self.call("/se/log", type="browser") if entry["source"] != "network"]

    def screenshot(self):
        return base64.b64decode(self.call("/screenshot", "GET"))
