"""Run the tutorial, and store its pictures and what it prints."""

import contextlib
import io
import re
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
page, scope = FOLDER / "tutorial.md", {"__name__": "__main__"}


def with_output(block: re.Match[str]) -> str:
    with contextlib.chdir(FOLDER / "pictures"), contextlib.redirect_stdout(io.StringIO()) as printed:
        exec(block["code"], scope)
    output = f"\n```text\n{printed.getvalue()}```\n" if printed.getvalue() else ""
    return f"```python\n{block['code']}```\n{output}"


blocks = re.compile(r"^```python\n(?P<code>.*?)^```\n(\n```text\n.*?^```\n)?", re.M | re.S)
page.write_text(blocks.sub(with_output, page.read_text("utf-8")), "utf-8")
