"""A notebook in JupyterLab on loopback, open in headless Chromium."""

import ast
import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import nbformat
from jupyter_client import BlockingKernelClient
from playwright.sync_api import sync_playwright

PATIENCE = 300  # seconds: a first call compiles, and WebGL runs in software
FLAGS = [
    "--disable-gpu",
    "--enable-unsafe-swiftshader",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
SERVER = [
    "--no-browser",
    "--ServerApp.ip=127.0.0.1",
    "--ServerApp.port=0",
    "--ServerApp.allow_root=True",
    "--LabApp.expose_app_in_browser=True",
    # Nothing is asked of the network.
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]
# jupyter-scatter leaves each map's regl-scatterplot on the element that holds its canvas.
MAPS = "[...document.querySelectorAll('.jp-OutputArea div[id]')].filter(e => e.api).map(e => e.api)"


class Notebook:
    def __init__(self, page, kernel, errors):
        self.page, self.kernel, self.errors = page, kernel, errors

    def run(self, code):
        reply = self.kernel.execute_interactive(code, timeout=PATIENCE)["content"]
        assert reply["status"] == "ok", reply

    def value(self, expression):
        """What the notebook's Python makes of this."""
        asked = {"value": f"__import__('json').dumps({expression})"}
        reply = self.kernel.execute("", user_expressions=asked, reply=True, timeout=PATIENCE)
        return json.loads(
            ast.literal_eval(reply["content"]["user_expressions"]["value"]["data"]["text/plain"])
        )

    def show(self, n_maps):
        """Run the notebook's cell, and wait until its maps are drawn."""
        self.page.evaluate("jupyterapp.commands.execute('notebook:run-all-cells')")
        drawn = f"{MAPS}.filter(map => map.get('isPointsDrawn')).length == {n_maps}"
        failed = (
            "document.querySelector('.jp-OutputArea [data-mime-type$=stderr]')?.textContent.includes('Error')"
        )
        self.page.wait_for_function(f"{drawn} || {failed}", polling=100)
        assert self.page.evaluate(drawn), self.page.locator(".jp-OutputArea").first.inner_text()

    def selected(self):
        """The points that each map in the browser has selected."""
        return [
            sorted(found)
            for found in self.page.evaluate(f"{MAPS}.map(map => [...map.get('selectedPoints')])")
        ]

    def wait(self, condition, what, seconds=120):
        end = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < end, f"Gave up waiting for {what}. {self.errors}"
            self.page.wait_for_timeout(300)


def _file(folder, pattern):
    for _ in range(2 * PATIENCE):
        if found := [path for path in folder.glob(pattern) if path.stat().st_size]:
            return found[0]
        time.sleep(0.5)
    raise TimeoutError(f"JupyterLab did not start: {(folder / 'log').read_text()}")


def _stop(server):
    server.terminate()  # it ends its kernels
    try:
        server.wait(30)
    except subprocess.TimeoutExpired:
        server.kill()


@contextmanager
def notebook(cell):
    """A notebook of this one cell, not yet run. The browser, server and kernel end with the block."""
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        sys.exit("No Chromium was found. Install it (apt-get install chromium), or set CHROMIUM to its path.")
    with ExitStack() as stack:
        folder, token = Path(stack.enter_context(tempfile.TemporaryDirectory())), secrets.token_hex(16)
        about = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
        nbformat.write(
            nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell)], metadata=about),
            folder / "explore.ipynb",
        )
        own = dict.fromkeys(
            ["JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR"], str(folder)
        )
        settings = (
            folder / "lab/user-settings/@jupyterlab/apputils-extension/notification.jupyterlab-settings"
        )
        settings.parent.mkdir(parents=True)
        settings.write_text('{"fetchNews": "false"}')  # or it asks, over the maps
        log = stack.enter_context((folder / "log").open("w"))
        server = subprocess.Popen(
            [sys.executable, "-m", "jupyterlab", *SERVER],
            cwd=folder,
            env={**os.environ, **own, "JUPYTER_TOKEN": token},
            stdout=log,
            stderr=log,
        )
        stack.callback(_stop, server)
        port = json.loads(_file(folder, "jpserver-*.json").read_text())["port"]

        browser = stack.enter_context(sync_playwright()).chromium.launch(executable_path=chromium, args=FLAGS)
        stack.callback(browser.close)
        page, errors = browser.new_page(viewport={"width": 1280, "height": 860}), []
        page.set_default_timeout(1000 * PATIENCE)
        page.on("pageerror", lambda error: errors.append(f"{error}\n{error.stack}"))
        page.goto(f"http://127.0.0.1:{port}/doc/tree/explore.ipynb?token={token}")
        page.wait_for_function(
            "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status == 'idle'",
            polling=500,
        )
        page.evaluate("jupyterapp.shell.collapseLeft()")
        assert page.evaluate("!!document.createElement('canvas').getContext('webgl')"), (
            "This Chromium has no WebGL."
        )

        kernel = BlockingKernelClient(connection_file=str(_file(folder, "kernel-*.json")))
        kernel.load_connection_file()
        kernel.start_channels()
        stack.callback(kernel.stop_channels)
        kernel.wait_for_ready(PATIENCE)
        errors.clear()  # JupyterLab's own
        yield Notebook(page, kernel, errors)
