"""A MkDocs hook that brings the README, and the files that the manual links to, into the site.

Links are written for the repository, as in ``../examples/tclab``. Each file or folder outside
``docs/`` that a link reaches becomes a page, and the link is redirected to that page.
"""

import posixpath
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page

DOCS = Path(__file__).resolve().parents[1]
ROOT = DOCS.parent
README = ROOT / "README.md"

_LANGUAGES = {".py": "python", ".toml": "toml", ".c": "c", ".h": "c"}
_LINK = re.compile(
    r"(?P<code>(?P<ticks>`+).+?(?P=ticks))"  # matched only so that it is left alone
    r'|(?P<opening>\]\(|<img src=")(?P<target>[^\s:#)"]+)(?=[#)"])',
    re.DOTALL,
)

_sources: dict[str, Path] = {}  # where each page of the site comes from


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the home page, and then every file and folder that a page links to."""
    _sources.clear()
    _sources.update({page.src_uri: DOCS / page.src_uri for page in files.documentation_pages()})
    waiting = [README, *(path for page in _sources.values() for path in _linked_from(page))]
    while waiting:
        source = waiting.pop()
        if (uri := _uri(source)) in files.src_uris:
            continue
        if source.suffix == ".md":
            waiting += _linked_from(source)
        content = _content(source)
        files.append(
            File.generated(config, uri, content=content, inclusion=InclusionLevel.NOT_IN_NAV)
        )
        _sources[uri] = source
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Redirect each link from its place in the repository to its place in the site."""
    here = page.file.src_uri
    folder = posixpath.dirname(here) or "."
    return _relinked(markdown, _sources[here], lambda path: posixpath.relpath(_uri(path), folder))


def _relinked(markdown: str, source: Path, address: Callable[[Path], str]) -> str:
    """A link to nothing stays as it is, so that MkDocs reports it."""

    def replacement(link: re.Match[str]) -> str:
        if link["code"]:
            return link[0]
        path = (source.parent / link["target"]).resolve()
        if (path / "README.md").exists():
            path /= "README.md"
        return link["opening"] + address(path) if path.exists() else link[0]

    return _LINK.sub(replacement, markdown)


def _linked_from(source: Path) -> list[Path]:
    found: list[Path] = []

    def note(path: Path) -> str:
        found.append(path)
        return ""

    _relinked(source.read_text(encoding="utf-8"), source, note)
    return [path for path in found if not path.is_relative_to(DOCS)]


def _uri(path: Path) -> str:
    if path == README:
        return "index.md"
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    name = path.relative_to(ROOT).as_posix()
    return name if path.suffix == ".md" else f"{name}.md"


def _content(source: Path) -> str:
    """A Markdown file as it is, and a listing of any other file or of a folder's source files."""
    if source.suffix == ".md":
        return source.read_text(encoding="utf-8")
    title = f"# `{source.relative_to(ROOT).as_posix()}`\n\n"
    if source.is_file():
        return title + _listing(source)
    members = [path for path in sorted(source.iterdir()) if path.suffix in _LANGUAGES]
    return title + "\n".join(f"## `{path.name}`\n\n{_listing(path)}" for path in members)


def _listing(path: Path) -> str:
    code = path.read_text(encoding="utf-8").rstrip()
    return f"````{_LANGUAGES.get(path.suffix, 'text')}\n{code}\n````\n"
