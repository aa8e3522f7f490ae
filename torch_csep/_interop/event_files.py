"""The writers that monitors share, and the steps that event files already hold."""

import mmap
import os
import struct
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

# Each writer has a thread and a file. Beside those that a monitor holds, only so many stay open.
MOST_WRITERS = 2
_writers: "dict[tuple[int, str], SummaryWriter]" = {}
_holders: "WeakKeyDictionary[object, str]" = WeakKeyDictionary()
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit it while another thread holds it
    os.register_at_fork(
        before=_lock.acquire,
        after_in_parent=_lock.release,
        after_in_child=_lock._at_fork_reinit,  # type: ignore[attr-defined]
    )


def location(log_dir: "str | os.PathLike[str]") -> str:
    """An absolute path, or a URL as it is."""
    return os.fspath(log_dir) if "://" in os.fspath(log_dir) else str(Path(log_dir).resolve())


def writer_for(directory: str, holder: object) -> "SummaryWriter":
    """This process's writer, so that a monitor made for each call opens no new file."""
    from torch.utils.tensorboard import SummaryWriter

    with _lock:
        if "://" not in directory and not os.path.isdir(directory):
            _close(directory)
        key = os.getpid(), directory
        _writers[key] = _writers.pop(key) if key in _writers else SummaryWriter(directory)
        _holders[holder] = directory
        held = set(_holders.values())
        for idle in [x for x in _writers if x[1] not in held][: 1 - MOST_WRITERS]:
            _writers.pop(idle).close()
        return _writers[key]


def fresh_writer(directory: str) -> "SummaryWriter":
    """A writer for one short run, which replaces what the directory holds. Its caller closes it."""
    from torch.utils.tensorboard import SummaryWriter

    return SummaryWriter(directory, purge_step=0)


def release(directory: str, holder: object) -> None:
    """Let go of that writer. The last holder to do so closes it."""
    with _lock:
        _holders.pop(holder, None)
        if directory not in _holders.values():
            _close(directory)
        elif (writer := _writers.get((os.getpid(), directory))) is not None:
            writer.flush()


def _close(directory: str) -> None:
    if (writer := _writers.pop((os.getpid(), directory), None)) is not None:
        writer.close()


def next_steps(directory: str, tags: list[str]) -> list[int]:
    """For each tag, one more than its last step in any event file."""
    steps = [0] * len(tags)
    for content in _contents(directory):
        steps = [max(x, _last_step(content, tag) + 1) for x, tag in zip(steps, tags, strict=True)]
    return steps


def _contents(directory: str) -> Iterator[bytes | mmap.mmap]:
    if "://" in directory:
        from tensorboard.compat import tf

        for name in tf.io.gfile.listdir(directory):
            if "tfevents" in name:
                yield tf.io.gfile.GFile(f"{directory.rstrip('/')}/{name}", "rb").read()
        return
    for path in Path(directory).glob("*tfevents*"):
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as x:
                yield x


def _last_step(content: bytes | mmap.mmap, tag: str) -> int:
    """Search backwards for the tag, and parse only the record around it. -1 if there is none."""
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import masked_crc32c

    place = len(content)
    while (place := content.rfind(tag.encode(), 0, place)) >= 0:
        # A record starts with its length and the checksum of that, a few fields before the tag.
        for start in range(place - 12, max(-1, place - 64), -1):
            length, checksum = struct.unpack("<QI", content[start : start + 12])
            end = start + 12 + length
            if place < end <= len(content) and checksum == masked_crc32c(
                content[start : start + 8]
            ):
                event = Event.FromString(content[start + 12 : end])
                if any(value.tag == tag for value in event.summary.value):
                    return int(event.step)
    return -1
