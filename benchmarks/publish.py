"""Run the tutorials, and copy their output and all saved tables and figures into the docs."""

import argparse
import os
import re
from pathlib import Path

from PIL import Image

from .pages import rerun

ROOT = Path(__file__).parents[1]
TABLE = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def publish(out: Path, root: Path) -> None:
    """Whatever `out` has no result for stays as it is."""

    def filled(match: re.Match[str]) -> str:
        saved = out / f"{match[2]}.md"
        return f"{match[1]}\n{saved.read_text()}\n{match[3]}" if saved.exists() else match[0]

    for page in [*root.glob("*.md"), *root.glob("docs/**/*.md")]:
        text = TABLE.sub(filled, page.read_text())
        page.write_text(text)
        for link in re.findall(r"]\((\S*figures/\S+)\)", text):
            for folder in (out, out / "paper" / "full"):
                if (saved := folder / f"{Path(link).stem}.png").exists():
                    Image.open(saved).convert("RGB").save(page.parent / link, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder of the results")
    out = parser.parse_args().out.resolve()
    out.mkdir(parents=True, exist_ok=True)
    os.chdir(out)
    for tutorial in [ROOT / "README.md", *ROOT.glob("docs/tutorials/*.md")]:
        tutorial.write_text(rerun(tutorial.read_text()))
    publish(out, ROOT)
