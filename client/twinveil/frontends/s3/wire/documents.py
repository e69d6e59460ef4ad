"""XML, in and out, and S3's two ways of writing a time."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from twinveil.frontends.s3.wire.errors import S3Error

DECLARATION = b'<?xml version="1.0" encoding="UTF-8"?>\n'

_NAMESPACE = ' xmlns="http://s3.amazonaws.com/doc/2006-03-01/"'
_MOST_TAGS = 150_000  # more than 10,000 parts need
_UNSAFE = re.compile("[&<>\x00-\x08\x0b-\x1f\x85\u2028\ud800-\udfff\ufffe\uffff]")
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_LAST_SECOND = 253_402_300_799  # of the year 9999

# A key can have characters that XML 1.0 cannot. For the parser, each becomes a mark and its number.
_MARK = "\U0010fffd"
_BARRED = re.compile(f"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff{_MARK}]")
# CDATA is matched only to be passed over: what looks like a reference in it is plain text.
_REFERENCE = re.compile(r"&#(?:x([0-9a-fA-F]{1,6})|([0-9]{1,7}));|<!\[CDATA\[.*?(?:]]>|\Z)", re.S)
_MARKED = re.compile(f"{_MARK}([0-9]+);")


def render(root: str, fields: Mapping[str, object]) -> bytes:
    """Without the declaration. A list repeats its element, and None leaves it out."""
    return f"<{root}{_NAMESPACE}>{_inner(fields)}</{root}>".encode()


def render_error(fields: Mapping[str, object]) -> bytes:
    """An error quotes the request, and must parse whatever that held, or its code is lost too."""
    legible = {k: _BARRED.sub("\ufffd", str(x)) for k, x in fields.items() if x is not None}
    return f"<Error>{_inner(legible)}</Error>".encode()


def _inner(value: object) -> str:
    if isinstance(value, Mapping):
        return "".join(
            f"<{name}>{_inner(item)}</{name}>" if name else _inner(item)
            for name, items in value.items()
            for item in (items if isinstance(items, list) else [items])
            if item is not None
        )
    return str(value).lower() if isinstance(value, bool) else _UNSAFE.sub(_escaped, str(value))


def _escaped(match: re.Match[str]) -> str:
    if "\ud800" <= match[0] <= "\udfff":  # a header's byte that is not UTF-8
        return "\ufffd"
    return _ENTITIES.get(match[0]) or f"&#x{ord(match[0]):x};"


def parse(data: bytes, root: str) -> Element:
    """Namespaces are dropped. A DOCTYPE is refused, so there are no entities to expand."""
    if data.count(b"<") + data.count(b"=") > _MOST_TAGS:
        raise S3Error("MaxMessageLengthExceeded")
    if b"<!DOCTYPE" in data:
        raise S3Error("MalformedXML")
    try:
        text = _BARRED.sub(lambda x: f"{_MARK}{ord(x[0])};", data.decode("utf-8-sig"))
        top = ElementTree.fromstring(_REFERENCE.sub(_marked_reference, text).strip())
    except (ValueError, ElementTree.ParseError):
        raise S3Error("MalformedXML") from None
    for element in top.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.text = _MARKED.sub(lambda x: chr(int(x[1])), element.text or "")
    if top.tag != root:
        raise S3Error("MalformedXML")
    return top


def _marked_reference(match: re.Match[str]) -> str:
    if match.lastindex is None:
        return match[0]
    code = int(match[1], 16) if match[1] else int(match[2])
    return f"{_MARK}{code};" if _BARRED.match(chr(code)) else match[0]


def fields_of(element: Element) -> dict[str, str]:
    """Its children, each of which must be plain text, and come once."""
    fields = {child.tag: child.text or "" for child in element if not len(child)}
    if len(fields) < len(element):
        raise S3Error("MalformedXML")
    return fields


def moment(time_ns: int) -> datetime:
    milliseconds = min(max(0, time_ns // 10**6), _LAST_SECOND * 1000)
    return datetime.fromtimestamp(0, UTC) + timedelta(milliseconds=milliseconds)


def iso_time(time_ns: int) -> str:
    return moment(time_ns).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def http_time(time_ns: int) -> str:
    return format_datetime(moment(time_ns), usegmt=True)
