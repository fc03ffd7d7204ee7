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


def remove_attributes(element: Any, names: Iterable[str]) -> None:
    for name in names:
        if element.hasAttribute(name):
            element.removeAttribute(name)


def text_of(node: Any) -> str:
    """Return the text in an element, or the value of an attribute."""
    return "".join(child.data for child in node.childNodes if child.nodeType == node.TEXT_NODE)


def set_text(node: Any, text: str) -> None:
    """Set the text in an element, or the value of an attribute."""
    if text == text_of(node):
        return
    if node.nodeType == node.ATTRIBUTE_NODE:
        node.value = text
    else:
        remove(node.childNodes)
        node.appendChild(node.ownerDocument.createTextNode(text))
