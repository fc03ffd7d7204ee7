"""Steps on minidom's nodes. Unlike ElementTree, minidom keeps a file's namespace prefixes, as Excel needs."""

from collections.abc import Iterable
from typing import Any


def descendants(node: Any, name: str) -> list[Any]:
    return list(node.getElementsByTagNameNS("*", name))


def children(node: Any, name: str) -> list[Any]:
    return [child for child in node.childNodes if child.localName == name]


def remove(nodes: Iterable[Any]) -> None:
    for node in list(nodes):
        node.parentNode.removeChild(node)


def add_child(parent: Any, name: str, text: str = "", before: Any = None) -> Any:
    """Add an element in its parent's namespace, at the end or `before` another child, and return it."""
    document = parent.ownerDocument
    qualified_name = f"{parent.prefix}:{name}" if parent.prefix else name
    node = document.createElementNS(parent.namespaceURI, qualified_name)
    if text:
        node.appendChild(document.createTextNode(text))
    return parent.insertBefore(node, before)
