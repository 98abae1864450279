"""MkDocs hooks that bring files outside docs/ into the site, and prepare the docstrings.

Links are written to work in the repository. In the site, docs/ and the root are one folder.
"""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PAGES = "README.md", "CHANGELOG.md", "CONTRIBUTING.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = "".join(page.content_string for page in files.documentation_pages())
    for name in {*PAGES, *re.findall(r"\]\(\.\./([^)#]+)", pages)}:
        if (ROOT / name).is_file():
            place = "index.md" if name == "README.md" else name
            files.append(File.generated(config, place, abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\((\.\./|docs/)", "](", markdown).replace("](README.md", "](index.md")


class Docstrings(griffe.Extension):
    """Shows examples as code, and turns the name of a page into a link."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            obj.docstring.value = re.sub(r"docs/([\w-]+\.md)", r"[\g<0>](\1)", text)
