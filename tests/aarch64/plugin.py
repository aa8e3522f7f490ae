"""A pytest plugin that sends every call of a kernel to an aarch64 build, under QEMU."""

import ctypes
import subprocess
from pathlib import Path
from types import SimpleNamespace

from torch_csep.ep.linalg import native

COMMAND = ["qemu-aarch64", Path(__file__).parents[2] / "build" / "kernels-aarch64"]
ITEM_BYTES = [dtype.itemsize for dtype in native.KINDS]


def spans_of(arrays):
    """The ranges of memory that the arrays cover. Arrays that overlap share one."""
    spans = []
    for start, kind, rows, columns, down, across in sorted(arrays):
        items = 1 + (rows - 1) * down + (columns - 1) * across if rows * columns else 0
        end = start + items * ITEM_BYTES[kind]
        if spans and start <= spans[-1][1]:
            spans[-1][1] = max(spans[-1][1], end)
        else:
            spans.append([start, end])
    return spans


def run(kernel, single, level, views):
    numbers = {name: float(x) for name, x in views.items() if not isinstance(x, tuple)}
    arrays = {}
    for name in views.keys() - numbers.keys():
        address, kind, (rows, columns), (down, across) = views[name]
        arrays[name] = address, kind, rows, columns, down * (rows > 1), across * (columns > 1)
    memory, places = bytearray(), []
    for start, end in spans_of(arrays.values()):
        memory += bytes((start - len(memory)) % 8)  # which keeps its alignment
        places.append((start, end, len(memory)))
        memory += ctypes.string_at(start, end - start)
    lines = [kernel, f"{int(single)} {len(memory)} {len(numbers)} {len(arrays)}"]
    lines += [f"{name} {value!r}" for name, value in numbers.items()]
    for name, (address, *layout) in arrays.items():
        offset = next(at + address - start for start, end, at in places if start <= address <= end)
        lines.append(" ".join(map(str, (name, offset, *layout))))
    given = "\n".join(lines).encode() + b"\n" + memory
    output = subprocess.run(COMMAND, input=given, stdout=subprocess.PIPE, check=True).stdout
    for start, end, at in places:
        ctypes.memmove(start, output[at : at + end - start], end - start)
    return bytearray(output[len(memory) :])


native._native, native._BEST = SimpleNamespace(run=run), native.LEVELS.index("baseline")
