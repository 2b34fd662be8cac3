"""`mhsolve init`."""

from __future__ import annotations

import os
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

from mhsolve.cli import exits
from mhsolve.cli.delivery import Delivery
from mhsolve.cli.streams import show, tell
from mhsolve.errors import did_you_mean, refusal
from mhsolve.report.destination import is_stream
from mhsolve.report.document import Facts, Paragraph
from mhsolve.report.terminal import terminal_text


def init(example: str | None, output: str | None, overwrite: bool) -> int:
    examples = _examples()
    if example is None:
        if output is not None:
            raise refusal("--output", "name the example to write. `mhsolve init` lists them.")
        titles = [(name, tomllib.loads(text).get("title", "")) for name, text in examples.items()]
        show([terminal_text([Facts(titles), Paragraph("Write one out: mhsolve init EXAMPLE")])])
        return exits.DONE

    name = example.lower().removesuffix(".toml")
    if name not in examples:
        raise refusal(example, f"there is no such example. {did_you_mean(name, examples)}")
    delivery = Delivery(None, f"{name}.toml" if output is None else output, [], ("toml",))
    path = delivery.path
    if path is not None and os.path.lexists(path) and not (overwrite or is_stream(path)):
        raise refusal(path, "it exists. Pass --overwrite, or another name with --output.")
    delivery.write([examples[name]])
    if path is not None:
        tell(f"Wrote {path}. Solve it with: mhsolve run {_quoted(path)}")
    return exits.DONE


def _quoted(path: str) -> str:
    """As the user's shell takes it. That of Windows knows no single quotes."""
    return subprocess.list2cmdline([path]) if sys.platform == "win32" else shlex.quote(path)


def _examples() -> dict[str, str]:
    """Each one's text. A wheel carries them inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "examples"
    files = (folder if folder.is_dir() else package.parent / "problems").glob("*.toml")
    return dict(sorted((file.stem, file.read_text(encoding="utf-8")) for file in files))
