"""Run the code of a Markdown page. A text block right after some code shows what that prints."""

import contextlib
import io
import re

BLOCK = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


def rerun(page: str) -> str:
    """The page with fresh output. Its blocks run as one program, in the current folder."""
    names = {"__name__": "__main__"}

    def run(block: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(block[1], names)
        shown = f"\n\n```text\n{printed.getvalue()}```" if printed.getvalue() else ""
        return f"```python\n{block[1]}```{shown}"

    return BLOCK.sub(run, page)
