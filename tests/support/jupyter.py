"""A real JupyterLab on loopback that asks no other host, and a notebook of it in Chromium.

with open_notebook(tmp_path, ["import canopywatch as cw", "cw.show_map(...)"]) as lab:
    lab.run_all()
    lab.wait_for(lambda: lab.browser.find_all(".leaflet-image-layer"), "imagery")
    lab.screenshot(tmp_path / "map.png", ".leaflet-container")
"""

import json
import os
import secrets
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import nbformat
import psutil
from selenium.webdriver import ActionChains

from support.browser import chromium
from support.servers import HOST

SCREEN = (1400, 1100)
PATIENCE_S = 600
"""How long anything may take. A first run compiles the kernels."""

_OPTIONS = (
    "--no-browser",
    "--allow-root",
    "--expose-app-in-browser",
    f"--ServerApp.ip={HOST}",
    "--ServerApp.port=0",
    "--ServerApp.terminals_enabled=False",
    "--ServerApp.jpserver_extensions=jupyter_lsp=False",
    "--LabApp.news_url=",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
)
_SETTINGS = {
    "apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
    "extensionmanager-extension/plugin": {"enabled": False},
    # Otherwise only the cells on the screen are in the page.
    "notebook-extension/tracker": {"windowingMode": "none"},
}
_PANEL = "const panel = window.jupyterapp?.shell.currentWidget;"


class Lab:
    """An open notebook whose kernel is ready. `browser` is the Chromium that shows it."""

    def __init__(self, browser):
        self.browser = browser

    def wait_for(self, condition, what, patience_s=PATIENCE_S):
        """Return the first true value of `condition()`."""
        deadline = time.monotonic() + patience_s
        while not (found := condition()):
            assert time.monotonic() < deadline, f"Waited in vain for {what}:\n{self.browser.text()}"
            time.sleep(0.25)
        return found

    def run_all(self):
        self.run(*(cell["id"] for cell in self._cells()))

    def run(self, *cell_ids):
        """Run cells as Shift+Enter does, one after the other, and fail if one raises."""
        for cell_id in cell_ids:
            self._await(
                f"""{_PANEL} panel.content.activeCellIndex = arguments[0];
                return jupyterapp.commands.execute("notebook:run-cell").then(() => null)""",
                self._index(cell_id),
            )
            for output in self.outputs(cell_id):
                assert output["output_type"] != "error", "\n".join(output["traceback"])

    def evaluate(self, expression):
        """Return the value of a Python expression in the kernel. It must be JSON."""
        reply = self._await(
            f"""{_PANEL} return panel.sessionContext.session.kernel
                .requestExecute({{code: "", silent: true, user_expressions: {{it: arguments[0]}}}})
                .done.then(reply => reply.content.user_expressions.it)""",
            f"__import__('json').dumps({expression}).encode().hex()",
        )
        assert reply["status"] == "ok", "\n".join(reply["traceback"])
        return json.loads(bytes.fromhex(reply["data"]["text/plain"].strip("'")))

    def outputs(self, cell_id):
        """Return a cell's outputs as the notebook's file would hold them."""
        return self._cells()[self._index(cell_id)].get("outputs", [])

    def cell(self, cell_id):
        """Return the element of a cell, scrolled into view."""
        script = f"{_PANEL} return panel.content.widgets[arguments[0]].node"
        return self._shown(self.browser.run(script, self._index(cell_id)))

    def click(self, element, right=0, down=0):
        """Click with the mouse, so many pixels from the centre of an element or a selector."""
        mouse = ActionChains(self.browser.driver, duration=0)
        mouse.move_to_element_with_offset(self._shown(element), right, down).click().perform()

    def screenshot(self, path, element=None):
        """Save the screen as a PNG, after scrolling to an element or a selector."""
        if element is not None:
            self._shown(element)
        self.browser.driver.save_screenshot(str(path))

    def other_hosts(self):
        """Return the URLs outside this JupyterLab that the page requested since the last call."""
        own = urlsplit(self.browser.driver.current_url).netloc
        urls = (url.removeprefix("blob:") for url in self.browser.requests())
        return [url for url in urls if urlsplit(url).netloc != own]

    def _shown(self, element):
        element = self.browser.find(element) if isinstance(element, str) else element
        self.browser.run("arguments[0].scrollIntoView({block: 'center'})", element)
        return element

    def _cells(self):
        return json.loads(self.browser.run(f"{_PANEL} return panel.model.toString()"))["cells"]

    def _index(self, cell_id):
        return [cell["id"] for cell in self._cells()].index(cell_id)

    def _await(self, script, *arguments):
        """Return what the promise of a script gives, without holding the driver meanwhile."""
        self.browser.run(
            f"""window.settled = null;
            (function () {{ {script} }}).apply(null, arguments).then(
                value => window.settled = {{value}},
                error => window.settled = {{error: String(error)}})""",
            *arguments,
        )
        settled = self.wait_for(lambda: self.browser.run("return window.settled"), "the kernel")
        assert "error" not in settled, settled["error"]
        return settled["value"]


@contextmanager
def open_notebook(folder, notebook):
    """Save a notebook in `folder` and open it, or skip the test if there is no browser.

    `notebook` is one of nbformat, or a list of code cells' sources, whose ids are "0", "1", ...
    """
    folder = Path(folder)
    if isinstance(notebook, list):
        cells = [nbformat.v4.new_code_cell(text, id=str(at)) for at, text in enumerate(notebook)]
        kernel = {"name": "python3", "display_name": "Python 3"}
        notebook = nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})
    nbformat.write(notebook, folder / "notebook.ipynb")
    with chromium(folder / ".chromium") as browser, serve_lab(folder) as (url, token):
        browser.open(f"{url}doc/tree/notebook.ipynb?token={token}", SCREEN)
        lab = Lab(browser)
        is_ready = f"""{_PANEL} return panel?.sessionContext?.session?.kernel?.status == "idle"
            && !document.querySelector("#jupyterlab-splash")"""
        lab.wait_for(lambda: browser.run(is_ready), "the kernel to start", 180)
        # The page has just asked in vain for language servers, which are switched off.
        browser.errors()
        yield lab


@contextmanager
def serve_lab(folder):
    """Yield the URL and the token of a JupyterLab in `folder`, without the user's settings."""
    home, token = Path(folder) / ".jupyter", secrets.token_hex()
    places = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    places += ("JUPYTERLAB_SETTINGS_DIR", "JUPYTERLAB_WORKSPACES_DIR")
    environment = os.environ | {name: str(home / name) for name in places}
    environment["JUPYTER_TOKEN"] = token
    for plugin, settings in _SETTINGS.items():
        path = home / "JUPYTERLAB_SETTINGS_DIR" / "@jupyterlab" / f"{plugin}.jupyterlab-settings"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(settings))
    command, log = [sys.executable, "-m", "jupyterlab", *_OPTIONS], home / "log.txt"
    with (
        log.open("w") as file,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=file, stderr=file) as server,
    ):
        try:
            yield _announced_url(home / "JUPYTER_RUNTIME_DIR", server, log), token
        finally:
            _end_with_kernels(server)


def _announced_url(runtime, server, log):
    deadline = time.monotonic() + 180
    while server.poll() is None and time.monotonic() < deadline:
        with suppress(OSError, ValueError):
            return json.loads((runtime / f"jpserver-{server.pid}.json").read_text())["url"]
        time.sleep(0.1)
    raise RuntimeError(f"JupyterLab did not start:\n{log.read_text()}")


def _end_with_kernels(server):
    if server.poll() is None:
        process = psutil.Process(server.pid)
        for one in (process, *process.children(recursive=True)):
            with suppress(psutil.NoSuchProcess):
                one.kill()
