"""The widget that carries requests from the browser to `Actions`, and their replies back."""

from concurrent.futures import ThreadPoolExecutor
from importlib.resources import files
from typing import Any

import anywidget
import traitlets

from almab._workbench.page.actions import Actions
from almab.core.errors import collecting_notices

_STATIC = files("almab._workbench.page") / "static"
_SCRIPTS = (
    "elements.js",
    "connection.js",
    "typing.js",
    "cell_text.js",
    "cursor.js",
    "grid.js",
    "roles.js",
    "reasons.js",
    "advice.js",
    "page.js",
)

# Requests come in three kinds, so that the slow ones never hold up the saving of an edit, or a download.
_IMMEDIATE = {"status", "edit"}
_MODELLING = {"suggest", "advise", "picture"}
_ON_THE_WORKBOOK = {
    "start",
    "upload",
    "example",
    "blank",
    "show",
    "download",
    "undo",
    "redo",
    "set_reading",
    "choose_role",
    "add_column",
    "confirm",
}


def _static(name: str) -> str:
    return (_STATIC / name).read_text("utf-8")


class Page(anywidget.AnyWidget):
    """The page. It does nothing until a browser shows it."""

    _esm = "\n".join(map(_static, _SCRIPTS))  # a widget has one module, and no server to import others from
    _css = _static("page.css")
    html = traitlets.Unicode(_static("page.html")).tag(sync=True)

    def __init__(self, actions: Actions) -> None:
        super().__init__()
        self._actions = actions
        self._workbook_thread = ThreadPoolExecutor(1, "almab-workbook")
        self._model_thread = ThreadPoolExecutor(1, "almab-model")
        self.on_msg(self._receive)

    def __repr__(self) -> str:
        return "The page appears here when the cell is run."

    def _receive(self, _widget: Any, request: dict[str, Any], buffers: list[memoryview]) -> None:
        """Requests arrive in order, so each one finds every edit that was made before it already saved."""
        action = request.get("action")
        if buffers:
            request["arguments"]["files"] = list(map(bytes, buffers))
        if action in _IMMEDIATE:
            self._answer(request)
        elif action in _ON_THE_WORKBOOK:
            self._workbook_thread.submit(self._answer, request)
        elif action in _MODELLING:
            self._model_thread.submit(self._answer_without_notices, request)

    def _answer_without_notices(self, request: dict[str, Any]) -> None:
        with collecting_notices():  # the page shows them in its own way
            self._answer(request)

    def _answer(self, request: dict[str, Any]) -> None:
        """Nothing here has a caller to raise to, so whatever goes wrong is said on the page."""
        try:
            content = getattr(self._actions, request["action"])(**request["arguments"]) or {}
            buffers = [content.pop("file")] if "file" in content else None
            self.send({"id": request["id"], "content": content}, buffers)
        except ValueError as error:
            self.send({"id": request["id"], "error": str(error)})
        except Exception as error:
            self.send({"id": request["id"], "error": f"That did not work, through a fault in almab: {error!r}"})
