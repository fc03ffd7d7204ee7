"""The page's HTML. Every text that comes from a file or a user is escaped here."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import pandas as pd

STYLE = """<style>
.almab { max-width: 1100px; margin: 0 auto; }
.almab .widget-html-content { line-height: 1.45; min-width: 0; overflow-wrap: anywhere; }
.almab h2 { font-size: 1.25em; margin: 1em 0 0.2em; }
.almab p, .almab ul { margin: 0.2em 0; }
.almab table { border-collapse: collapse; overflow-wrap: normal; }
.almab td, .almab th { padding: 3px 12px 3px 0; text-align: left; border-bottom: 1px solid #8884; }
.almab .problem, .almab .caution { padding: 2px 8px; border-left: 4px solid #D55E00; background: #D55E0018; }
.almab .caution { border-color: #E69F00; background: #E69F0018; }
.almab .bad input { border: 2px solid #D55E00 !important; }
.almab a[download] { display: inline-block; padding: 4px 12px; border: 1px solid #0072B2; color: #0072B2; }
</style>"""


def heading(text: str) -> str:
    return f"<h2>{escape(text)}</h2>"


def bold(text: Any) -> str:
    return f"<b>{escape(str(text))}</b>"


def paragraphs(texts: Iterable[Any], kind: str = "") -> str:
    """`kind` is "problem", "caution" or nothing."""
    role = ' role="alert"' * (kind == "problem")
    return "".join(f'<p class="{kind}"{role}>{escape(str(text))}</p>' for text in texts)


def account(lines: Mapping[str, bool]) -> str:
    notes = "".join(f"<li>{escape(text)}</li>" for text, serious in lines.items() if not serious)
    return f"<ul>{notes}</ul>" + paragraphs((text for text, serious in lines.items() if serious), "caution")


def table(frame: pd.DataFrame) -> str:
    def shown(value: Any) -> str:
        return "" if pd.isna(value) else escape(f"{value:.12g}" if isinstance(value, float) else str(value))

    head = "".join(f"<th>{shown(name)}</th>" for name in frame.columns)
    rows = ("".join(f"<td>{shown(value)}</td>" for value in row) for row in frame.itertuples(index=False))
    return f"<table><tr>{head}</tr>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def download(text: str, name: str, data: bytes) -> str:
    """The file is in the link itself, so that the server keeps no copy."""
    address = f"data:application/octet-stream;base64,{base64.b64encode(data).decode()}"
    return f'<a download="{escape(name)}" href="{address}">{escape(text)}</a> '


def picture(png: bytes, description: str) -> str:
    """Drawn at twice the screen's resolution."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img src="{source}" alt="{escape(description)}" style="zoom: 0.5; max-width: 100%">'
