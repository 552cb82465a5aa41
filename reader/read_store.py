#!/usr/bin/env python3
"""Restores every object of a keyroll store without keyroll, from the specification in docs/design/formats.md.

Exits with 0 if all was restored, 1 if the store did not open, and 3 if it has named something that it
could not restore.
"""

import argparse
import os
import re
import stat
import sys
import tempfile
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path

from blake3 import blake3

from layout import HEAD, Layout, Place, read_layout
from records import (Entry, Head, Keys, Ref, Unreadable, open_block, open_bundle, read_head, read_index,
                     read_kit)


def current_entries(entries: Iterable[Entry]) -> list[Entry]:
    """One entry for each name, in the order of the names."""
    versions = {entry.version_id: entry for entry in sorted(entries, key=lambda entry: entry.sequence)}
    names = {entry.name: entry for entry in sorted(versions.values(), key=lambda entry: entry.sequence)}
    return [names[name] for name in sorted(names)]


def supersedes(entry: Entry, others: list[Entry]) -> bool:
    digest = blake3("".join(other.etag.hex() for other in others).encode()).digest(8)
    return entry.metadata.get("supersedes") == f"{int.from_bytes(digest, 'little'):x}"


def displaced_names(entries: list[Entry]) -> set[str]:
    """Where a file and a directory have one path, the names on the side that is not current."""
    names = [entry.name for entry in entries]
    displaced = set()
    for file in entries:
        # "0" is the character after "/".
        below = entries[bisect_left(names, file.name + "/"):bisect_left(names, file.name + "0")]
        if not below or file.name.endswith("/"):
            continue
        newer = all(file.modified // 1000 > other.modified // 1000 for other in below)
        if supersedes(file, below) or (newer and not supersedes(below[0], [file])):
            displaced |= {other.name for other in below}
        else:
            displaced.add(file.name)
    return displaced


def unescape(name: str) -> str:
    """The path that a name stands for. No escape gives ASCII, so none can add a `/`, a `.` or a NUL."""
    escape = "\u241a([89A-F][0-9A-F])".encode()
    return os.fsdecode(re.sub(escape, lambda match: bytes([int(match[1], 16)]), name.encode()))


def s3fs_mode(entry: Entry) -> int | None:
    """The entry's mode with its file type, if it is in decimal."""
    text = entry.metadata.get("mode", "")
    if not re.fullmatch(r"[1-9][0-9]{0,4}", text) or (mode := int(text)) >= 65536:
        return None
    typed = stat.S_ISREG(mode) or stat.S_ISDIR(mode) or mode in (0o120777, 0o120755)
    return mode if typed or (mode < 4096 and entry.content_type == "application/x-directory") else None


def is_link(entry: Entry) -> bool:
    return entry.content_type == "inode/symlink" or stat.S_ISLNK(s3fs_mode(entry) or 0)


def apply_metadata(path: Path, entry: Entry) -> None:
    octal, mtime = entry.metadata.get("mode", ""), entry.metadata.get("mtime", "")
    mode = s3fs_mode(entry)
    if mode is None and re.fullmatch(r"[0-7]+", octal):
        mode = int(octal, 8)
    if mode is not None and not path.is_symlink():
        path.chmod(mode & 0o1777)
    if re.fullmatch(r"-?[0-9]{1,18}(\.[0-9]*)?", mtime):
        nanoseconds = int(Decimal(mtime).scaleb(9))
        os.utime(path, ns=(nanoseconds, nanoseconds), follow_symlinks=False)


class Restore:
    """Each object is first written to `staging` under its version id, and gets its name once it is whole.

    One that cannot get its name stays there, so that its bytes are not lost.
    """

    def __init__(self, layout: Layout, keys: Keys, target: Path) -> None:
        self.layout, self.keys, self.target = layout, keys, target
        self.staging = Path(tempfile.mkdtemp(prefix="unplaced-", dir=target))
        self.problems = 0
        self.unclaimed = set(layout.places)

    def report(self, problem: str) -> None:
        self.problems += 1
        print(problem, file=sys.stderr)

    @contextmanager
    def reporting(self, what: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.report(f"{what}: {error.strerror}")
        except (Unreadable, ValueError) as error:
            self.report(f"{what}: {error}")

    def staged(self, entry: Entry) -> Path:
        return self.staging / entry.version_id.hex()

    def plaintext(self, name: bytes, ref: Ref | None = None) -> bytes:
        self.unclaimed.discard(name)
        faults = []
        for place in self.layout.places.get(name, []):
            try:
                return open_block(place.read(), name, self.keys, ref)
            except (Unreadable, OSError) as error:
                faults.append(f"{place.path}: {error}")
        raise Unreadable("; ".join(faults) or f"block {name[1:].hex()} is missing")

    def read_heads(self) -> Head:
        """Returns the current entries of all heads.

        Stages inline bytes at once, since those of a whole store may not fit in memory.
        """
        entries, settings = [], []
        for name in self.layout.places:
            if name.startswith(HEAD):
                with self.reporting(f"not restored, or outdated: the objects in head {name[1:].hex()}"):
                    head = read_head(self.plaintext(name), name[1:])
                    settings += head.settings
                    for entry in head.objects:
                        self.staged(entry).write_bytes(entry.inline)
                        entry.inline = b""
                        entries.append(entry)
        current = current_entries(entries)
        for outdated in set(map(self.staged, entries)) - set(map(self.staged, current)):
            outdated.unlink()
        return Head(current, current_entries(settings))

    def data_refs(self, entry: Entry) -> Iterator[Ref]:
        yield from entry.blocks
        for index in entry.indexes:
            yield from read_index(self.plaintext(index.name, index))

    def stage_blocks(self, entry: Entry) -> None:
        try:
            with self.staged(entry).open("ab") as file:
                for ref in self.data_refs(entry):
                    file.write(self.plaintext(ref.name, ref))
                if file.tell() != entry.size:
                    raise Unreadable(f"it has {file.tell()} bytes, and should have {entry.size}")
        except BaseException:
            self.staged(entry).unlink()
            raise

    def make_parents(self, entry: Entry) -> Path:
        """Returns the entry's path, which is below the target."""
        parts = unescape(entry.name if entry.size else entry.name.removesuffix("/")).split("/")
        if "\0" in entry.name or {"", ".", ".."} & set(parts):
            raise Unreadable("its name is not a path")
        path = self.target
        for part in parts[:-1]:
            path /= part
            path.mkdir(exist_ok=True)
        return path / parts[-1]

    def unplaced(self, entry: Entry) -> str:
        return f"{entry.name!r} is left in {self.staged(entry)}"

    def run(self) -> int:
        """Returns how many objects have got their names."""
        for doubt in self.layout.doubts:
            self.report(f"objects may be missing: {doubt}")
        entries, settings = self.read_heads()
        for bucket in settings:
            for key, value in bucket.metadata.items():
                print(f"bucket {bucket.name!r} has the setting {key!r}: {value!r}")
        if not entries:
            self.report("no object was found: the store is empty, or this copy lacks its heads")
        displaced = displaced_names(entries)
        whole = []
        for entry in entries:
            with self.reporting(f"not restored: {entry.name!r}"):
                self.stage_blocks(entry)
                whole.append(entry)

        files, links, directories = [], [], []
        for entry in whole:
            with self.reporting(self.unplaced(entry)):
                if entry.name in displaced:
                    raise Unreadable("a newer file or directory has its path")
                path = self.make_parents(entry)
                if entry.name.endswith("/"):
                    path.mkdir(exist_ok=True)
                    self.staged(entry).unlink()
                    directories.append((path, entry))
                elif is_link(entry):
                    links.append((path, entry))
                elif path.exists():
                    raise Unreadable("this file system takes its name for that of another object")
                else:
                    self.staged(entry).rename(path)
                    files.append((path, entry))
        # Every directory exists before the first link does, so no path leads through a link.
        for path, entry in links:
            with self.reporting(self.unplaced(entry)):
                os.symlink(Place(self.staged(entry)).read(), path)
                self.staged(entry).unlink()
                files.append((path, entry))
        # The deepest directory comes first, since a mode may lock us out of it.
        for path, entry in files + sorted(directories, key=lambda placed: placed[0], reverse=True):
            with self.reporting(f"{entry.name!r} lacks its mode or time"):
                apply_metadata(path, entry)
        with suppress(OSError):
            self.staging.rmdir()
        return len(files) + len(directories)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("host_dir", metavar="HOST_DIR", type=Path,
                        help="a stopped host's directory, or a bucket's prefix downloaded to a folder")
    parser.add_argument("kit", metavar="KIT", type=Path, help="the recovery kit")
    parser.add_argument("target", metavar="TARGET", type=Path, help="a new or empty directory")
    args = parser.parse_args()
    try:
        kit = read_kit(args.kit.read_bytes())
        layout = read_layout(args.host_dir)
        keys = open_bundle(layout.bundle, kit)
        args.target.mkdir(mode=0o700, exist_ok=True)
        if any(args.target.iterdir()):
            raise Unreadable(f"{args.target} is not empty: name a new or empty directory")
        restore = Restore(layout, keys, args.target)
        restored = restore.run()
    except (Unreadable, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    if restore.unclaimed:
        print(f"warning: {len(restore.unclaimed)} blocks are part of no restored object. They may be of an "
              "open upload, or of an object that is deleted, damaged or has lost its head", file=sys.stderr)
    print(f"objects restored: {restored}, problems: {restore.problems}")
    return 3 if restore.problems else 0


if __name__ == "__main__":
    sys.exit(main())
