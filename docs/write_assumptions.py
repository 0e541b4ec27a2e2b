"""Writes the tables of docs/assumptions.md from the docstrings in pandapower_mcse/assumptions."""

import ast
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

PAGE = Path(__file__).with_name("assumptions.md")
ROOM = PAGE.parents[1] / "pandapower_mcse/assumptions"
TOPICS = "customers", "meters", "sources", "equipment"
MARK = "<!-- The rest is written by docs/write_assumptions.py. -->\n"
_DOCSTRING = re.compile(r"(?P<meaning>.+) \[(?P<unit>.+)\](?: (?P<origin>.+))?")


def _rows(source: str) -> Iterator[str]:
    statements = [*ast.parse(source).body, None]
    for statement, following in pairwise(statements):
        if not isinstance(statement, ast.Assign | ast.AnnAssign):
            continue
        name = ast.unparse(statement).split()[0].removesuffix(":")
        if not name.isupper():  # the name of a type
            continue
        text = following.value.value if isinstance(following, ast.Expr) else ""
        if not (parts := _DOCSTRING.fullmatch(" ".join(text.split()))):
            raise ValueError(f"{name} needs a docstring: meaning [unit] origin")
        value = ast.unparse(statement.value).removeprefix("(").removesuffix(")")
        origin = parts["origin"] or "Chosen."
        yield f"| `{name}` | {value} | {parts['unit']} | {parts['meaning']} | {origin} |"


def page() -> str:
    """Return the page's own introduction, followed by a table for each topic."""
    lines = []
    for topic in TOPICS:
        source = (ROOM / f"{topic}.py").read_text("utf-8")
        lines += ["", f"## {topic.capitalize()}", "", ast.get_docstring(ast.parse(source)), ""]
        lines += ["| name | value | unit | meaning | origin |", "|---|---|---|---|---|"]
        lines += _rows(source)
    introduction = PAGE.read_text("utf-8").partition(MARK)[0]
    return introduction + MARK + "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
