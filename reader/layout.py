"""Finds the key bundle and the blocks in a host's directory, or in a bucket's downloaded prefix."""

import mmap
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from records import HEADER_BYTES, Unreadable, checksum, envelope, read_header

HEAD, DATA = b"\0", b"\1"
# More than any block or state, so that a stray huge file is not read whole.
MAX_FILE_BYTES = 8 * 2**20


class Place(NamedTuple):
    path: Path
    offset: int = 0
    length: int = MAX_FILE_BYTES

    def read(self) -> bytes:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            return file.read(self.length)


@dataclass
class Layout:
    bundle: bytes
    # Each block's copies by its name, the best first.
    places: dict[bytes, list[Place]] = field(default_factory=dict)
    # What may hide objects from this reader.
    doubts: list[str] = field(default_factory=list)


def children(folder: Path, pattern: str) -> list[Path]:
    """Only a folder that is absent counts as empty. One that cannot be listed is an error."""
    try:
        return sorted(path for path in folder.iterdir() if re.fullmatch(pattern, path.name))
    except FileNotFoundError:
        return []


def block_files(folder: Path) -> Iterator[tuple[bytes, Place]]:
    for kind, name in (HEAD, "heads"), (DATA, "blocks"):
        for path in children(folder / name, "[0-9a-f]{32}"):
            yield kind + bytes.fromhex(path.name), Place(path)


def inline_blocks(folder: Path) -> Iterator[tuple[bytes, Place]]:
    """Damaged blocks are among them if their header reads, so that they get reported."""
    for path in children(folder, r"inline(\.[0-9]+)?"):
        if path.stat().st_size == 0:
            continue
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            at = -1
            while (at := data.find(b"KRBL", at + 1)) >= 0:
                try:
                    header = read_header(data[at:at + HEADER_BYTES])
                except Unreadable:
                    continue
                yield header.name, Place(path, at, header.block_bytes())


def deleted_names(epoch_folder: Path) -> set[bytes]:
    deleted = set()
    for path in children(epoch_folder, "journal"):
        journal = path.read_bytes()
        for at in range(0, len(journal), 26):
            entry = journal[at:at + 26]
            if checksum(entry[:18]) != entry[18:]:
                continue
            if entry[0] == 2:
                deleted.add(entry[1:18])
            elif entry[0] == 3:
                deleted.discard(entry[1:18])
    return deleted


class HostState(NamedTuple):
    epoch: int
    rotating: bool
    bundle: bytes


def read_host_state(data: bytes) -> HostState:
    version, f = envelope(data, b"KRHS", "the file state", 3)
    f.take(16), f.suite(), f.take(32)  # the store's id, the suite and the seed
    epoch = f.number()
    f.take(16), f.take(32), f.take(32)  # the key's id and two pins
    rotating = f.flag()
    if rotating:
        f.take(26 if version >= 2 else 24)  # the old key, and its suite
        if f.flag():
            f.take(32)  # the token's digest
    state = HostState(epoch, rotating, f.blob())
    if version >= 3 and f.flag():
        f.take(16)  # the term
    f.end()
    return state


def read_directory(root: Path, state: HostState) -> Layout:
    if children(root, "copying"):
        raise Unreadable("this is an unfinished copy: run `keyroll host copy` again, or read its source")
    epochs = {int(path.name): path for path in children(root / "epochs", "0|[1-9][0-9]*")}
    for epoch, folder in sorted(epochs.items(), reverse=True):
        if epoch > state.epoch and (any(block_files(folder)) or any(inline_blocks(folder))):
            raise Unreadable(f"the file state is older than the blocks: copy {folder}/state over it")
    current, previous = (root / "epochs" / str(state.epoch - back) for back in (0, 1))
    open_epochs = [current, previous] if state.rotating else [current]
    older = [epochs[epoch] for epoch in sorted(epochs, reverse=True) if epoch < state.epoch]
    layout = Layout(state.bundle)
    deleted: set[bytes] = set()
    for folder in dict.fromkeys([*open_epochs, root / "quarantine", *older]):
        if folder in open_epochs:
            deleted |= deleted_names(folder)
        for name, place in [*block_files(folder), *inline_blocks(folder)]:
            if name not in deleted:
                layout.places.setdefault(name, []).append(place)
        if children(folder, "bodies"):
            layout.doubts.append(f"{folder}/bodies may hold blocks, and this reader cannot read sled")
    return layout


def read_bucket(root: Path, state: bytes) -> Layout:
    _, f = envelope(state, b"KRSS", "the file state", 3)
    f.take(16), f.number()  # the copy's id and the revision
    if f.flag():
        raise Unreadable("this is an unfinished copy: run `keyroll host copy` again, or read its source")
    f.number(), f.number()  # the sequence number and the fence
    deleting = set(f.each(lambda: HEAD + f.take(16)))
    f.each(lambda: f.take(32))  # recovered owners
    layout = Layout(read_host_state(f.blob()).bundle)
    for name, place in block_files(root):
        if name not in deleting and not is_placeholder(place.path):
            layout.places[name] = [place]
    return layout


def is_placeholder(path: Path) -> bool:
    try:
        envelope(Place(path, length=39).read(), b"KRPH", "a placeholder", 1)
    except (Unreadable, OSError):
        return False
    return True


def read_layout(root: Path) -> Layout:
    if not children(root, "state"):
        raise Unreadable(f"{root} has no file state: name a host's directory, or a bucket's whole prefix")
    state = Place(root / "state").read()
    if state.startswith(b"KRSS"):
        return read_bucket(root, state)
    return read_directory(root, read_host_state(state))
