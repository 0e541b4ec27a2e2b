"""MkDocs hooks that build the site from the repository's own pages, notebooks and equations."""

import html
import re
from pathlib import Path

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
_PAGES = "README.md", "CHANGELOG.md", "CONTRIBUTING.md", "LICENSE", "CITATION.cff"
_EQUATION = re.compile(r'(?<=class="arithmatex">)\\([(\[])(.*?)\\[)\]]', re.S)


def _notebook_files(path: Path, config: MkDocsConfig) -> list[File]:
    """Convert a notebook, with its stored output, to a Markdown page and its pictures."""
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            output.get("data", {}).pop("text/html", None)  # tables stay as plain text
    page, resources = MarkdownExporter().from_notebook_node(
        notebook, {"output_files_dir": path.stem}
    )
    page = re.sub(r"\n(?: *\n){2,}", "\n\n", page)  # a cell's outputs come with gaps between them
    contents = {f"{path.stem}.md": page, **resources["outputs"]}
    return [
        File.generated(config, f"tutorials/{Path(name).as_posix()}", content=content)
        for name, content in contents.items()
    ]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add each page under its path in the repository, so that its links work in both places."""
    for path in *map(ROOT.joinpath, _PAGES), *ROOT.glob("docs/*.md"), *ROOT.glob("docs/*.png"):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    for path in ROOT.glob("tutorials/*.ipynb"):
        for file in _notebook_files(path, config):
            files.append(file)
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    """Point the links to notebooks at the pages that are made from them."""
    return markdown.replace(".ipynb)", ".md)")


def on_page_content(content: str, **_: object) -> str:
    """Typeset the equations as MathML, which browsers show without a script or a network."""

    def typeset(match: re.Match[str]) -> str:
        return convert(html.unescape(match[2]), display="block" if match[1] == "[" else "inline")

    return _EQUATION.sub(typeset, content)
