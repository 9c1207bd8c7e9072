"""XML as a small tree that knows its line numbers. ElementTree keeps none, and expands entities."""

from dataclasses import dataclass, field
from xml.parsers import expat

from dispatchd.files.document import MAX_DEPTH
from dispatchd.files.report import Report

MAX_ELEMENTS = 2_000_000


@dataclass(slots=True)
class Element:
    """An XML element, with the line on which it begins."""

    name: str
    """Without its namespace."""
    line: int
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    @property
    def place(self) -> str:
        """Where the element is, as an error names it."""
        return f"line {self.line}"

    def all(self, name: str) -> list["Element"]:
        """The children that have this name."""
        return [child for child in self.children if child.name == name]

    def value(self, name: str) -> str:
        """The text of the first child that has this name; empty if there is none."""
        return next((child.text for child in self.children if child.name == name), "")


def parse_xml(text: str, report: Report) -> Element:
    """The root element. XML that is too large, too deep or has a DOCTYPE is refused."""
    if text.count("<") - text.count("</") > MAX_ELEMENTS:
        report.refuse("", f"the XML is over the limit of {MAX_ELEMENTS:,} elements")
    body = text.lstrip()
    lines_before = text.count("\n", 0, len(text) - len(body))
    parser = expat.ParserCreate("utf-8")
    path = [Element("", 0)]
    pieces: list[str] = []

    def start(name: str, _: object) -> None:
        element = Element(name.rpartition(":")[2], parser.CurrentLineNumber + lines_before)
        if len(path) > MAX_DEPTH:
            report.refuse(element.place, f"nested more than {MAX_DEPTH} levels deep")
        path[-1].children.append(element)
        path.append(element)
        pieces.clear()

    def end(_: str) -> None:
        path.pop().text = "".join(pieces).strip()
        pieces.clear()

    def doctype(*_: object) -> None:
        report.refuse(
            "", "the file has a DOCTYPE: it is a web page, or defines entities that could expand without limit"
        )

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = pieces.append, doctype
    try:
        parser.Parse(body.encode(errors="replace"), True)
    except expat.ExpatError as error:
        report.refuse(f"line {error.lineno + lines_before}", f"not valid XML: {expat.ErrorString(error.code)}")
    return path[0].children[0]
