"""Build the site: these pages, the README and the changelog, with equations that need no script."""

import html
import re
import shutil
import subprocess
import sys
from pathlib import Path

from latex2mathml.converter import convert

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "docs"
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def rendered(match: re.Match[str]) -> str:
    mathml = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
    return f'<div style="overflow-x: auto">{mathml}</div>' if match[1] == "div" else mathml


def main() -> None:
    shutil.rmtree(PAGES, ignore_errors=True)
    shutil.copytree(ROOT / "docs", PAGES, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    for source, page in (("README.md", "index.md"), ("CHANGELOG.md", "changelog.md")):
        text = (ROOT / source).read_text().replace("](docs/", "](")
        (PAGES / page).write_text(text.replace("CHANGELOG.md", "changelog.md"))
    subprocess.run(
        [sys.executable, "-m", "zensical", "build", "--clean", "--strict"], cwd=ROOT, check=True
    )
    for page in (ROOT / "site").rglob("*.html"):
        page.write_text(EQUATION.sub(rendered, page.read_text()))


if __name__ == "__main__":
    main()
