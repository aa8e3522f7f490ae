"""For MkDocs: add the README and the changelog as pages, and render equations without scripts."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, page in (("README.md", "index.md"), ("CHANGELOG.md", "changelog.md")):
        text = (ROOT / source).read_text().replace("](docs/", "](")
        files.append(
            File.generated(config, page, content=text.replace("CHANGELOG.md", "changelog.md"))
        )
    return files


def on_page_content(content: str, **_: object) -> str:
    def rendered(match: re.Match[str]) -> str:
        mathml = convert(
            html.unescape(match[2]), display="block" if match[1] == "div" else "inline"
        )
        return f"<p>{mathml}</p>" if match[1] == "div" else mathml

    return EQUATION.sub(rendered, content)
