"""Results that are saved as they come, so that an interrupted run resumes."""

import json
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from tqdm import tqdm

Row = dict[str, Any]


class Store:
    """One JSON file of results, keyed by the function and the arguments that gave each."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.known: dict[str, Row] = json.loads(path.read_text()) if path.exists() else {}

    def get(self, function: Callable[..., Row], **arguments: Any) -> Row:
        """The arguments and the result in one row. The seed depends on the problem alone."""
        key = json.dumps([function.__name__, arguments], sort_keys=True)
        if key not in self.known:
            problem = {name: x for name, x in arguments.items() if name != "method"}
            seed = zlib.crc32(json.dumps(problem, sort_keys=True).encode())
            self.known[key] = function(seed=seed, **arguments)
            self.path.parent.mkdir(parents=True, exist_ok=True)
            draft = self.path.with_suffix(".part")
            draft.write_text(json.dumps(self.known))
            draft.replace(self.path)
        return arguments | self.known[key]

    def map(self, function: Callable[..., Row], cells: Iterable[Row]) -> list[Row]:
        """`get` for each cell, with a progress bar."""
        return [self.get(function, **cell) for cell in tqdm(list(cells), desc=self.path.stem)]
