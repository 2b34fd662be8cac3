"""TOML text to tables."""

from __future__ import annotations

import tomllib
from typing import Any

from mhsolve.errors import refusal


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise refusal("", f"not valid TOML: {error}") from None
