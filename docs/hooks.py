"""MkDocs hooks. They let a page link to any file of the repository, and quote the rules from the source."""

import ast
import os
import re
from pathlib import Path

from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
# Pages of the manual that live beside what they describe, and their places in the site.
OUTSIDE_PAGES = {ROOT / "deploy/README.md": "guides/systemd.md"}
RULES_MARKER = "<!-- rules -->"
RELATIVE_LINK = re.compile(r"\[(?P<text>[^\]]*)\]\((?!\w+:)(?P<path>[^)#]+)(?P<anchor>#[^)]*)?\)")


def on_files(files, config):
    """Adds the outside pages, and a copy of each other file that a page links to."""
    for path, place in OUTSIDE_PAGES.items():
        files.append(File.generated(config, place, abs_src_path=str(path)))
    for page in files.documentation_pages():
        for link in RELATIVE_LINK.finditer(page.content_string):
            target = _target(page, link)
            if target.is_file() and not target.is_relative_to(DOCS) and _place(target) not in files.src_uris:
                files.append(File.generated(config, _place(target), abs_src_path=str(target)))
    return files


def on_page_markdown(markdown, page, **_):
    """Points each link at its target's place in the site. MkDocs then reports those that are dead."""

    def relink(link):
        target = _target(page.file, link)
        if target.is_dir():
            return link["text"]
        if not target.is_relative_to(ROOT):
            return link[0]
        path = os.path.relpath(_place(target), Path(page.file.src_uri).parent)
        return f"[{link['text']}]({path}{link['anchor'] or ''})"

    markdown = RELATIVE_LINK.sub(relink, markdown)
    return markdown.replace(RULES_MARKER, _rules()) if RULES_MARKER in markdown else markdown


def _target(page, link):
    return (Path(page.abs_src_path).parent / link["path"]).resolve()


def _place(path):
    if path.is_relative_to(DOCS):
        return str(path.relative_to(DOCS))
    # As .txt, a browser shows the file and does not download it.
    return OUTSIDE_PAGES.get(path, f"repository/{path.relative_to(ROOT)}.txt")


def _rules():
    sections = []
    for role in ("authority", "subscriber", "proofs"):
        modules = sorted((ROOT / role).rglob("*rules.py"), key=lambda path: (len(path.parts), path))
        if not modules:
            raise PluginError(f"{role}/ has no rules.py to quote")
        for module in modules:
            sections.append(f"## `{module.relative_to(ROOT)}`\n\n{ast.get_docstring(ast.parse(module.read_text()))}")
    return "\n\n".join(sections)
