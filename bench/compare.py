#!/usr/bin/env python3
"""Times a whole keyroll store beside cp, rclone crypt and restic. See docs/reference/performance.md."""

import argparse
import filecmp
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from report import Row, chart, table
from rig import (MIB, Rclone, Store, bucket_server, forget_own_settings, in_turn, random_file, remove,
                 restic, run, store, timed, tree_bytes)

SMALL_FILE_BYTES = 16 << 10
A_TENTH = "a tenth of it"
ONE_OBJECT = "one object of as many bytes"


@dataclass
class Setup:
    binary: Path
    previous: Path
    bucket_server: Path
    work: Path
    mib: int
    files: int
    requests: int
    repetitions: int
    sources: list[Path]

    def random_file(self, name: str, mib: float) -> Path:
        return random_file(self.work / name, mib)

    def real_tree(self, name: str, count: int) -> Path:
        """Copies the first `count` small files of the sources, with their folders."""
        tree, copied = self.work / name, 0
        for path in (path for source in self.sources for path in sorted(source.rglob("*"))):
            if path.is_file() and not path.is_symlink() and path.stat().st_size <= SMALL_FILE_BYTES:
                target = tree / path.relative_to(path.anchor)
                target.parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(path, target)
                copied += 1
                if copied == count:
                    return tree
        sys.exit(f"found {copied} small files of {count}: name more folders with --source")


def size_in_words(mib: int) -> str:
    return f"{mib / 1024:g} GiB" if mib % 1024 == 0 else f"{mib:,} MiB"


def transfers(setup: Setup) -> list[Row]:
    work, size = setup.work, size_in_words(setup.mib)
    data, out, rclone = setup.random_file("data", setup.mib), work / "out", Rclone(work)
    put = Row(f"`put` of {size}", "rclone crypt", 0.75)
    get = Row(f"`get` of {size}", "rclone crypt", 0.85)
    copy = Row(f"`rotate` of {size}", "`cp -r` of the host's store", 1 / 0.9)
    by_rclone = Row(copy.what, "re-keying with rclone crypt", 0.5)
    by_restic = Row(copy.what, "`restic copy`", 0.5)

    def copy_store(keyroll: Store) -> float:
        seconds = timed(lambda: run("cp", "-r", "--reflink=never", keyroll.host_dir, out))
        remove(out)
        return seconds

    def restore(work: Callable[[], object]) -> float:
        seconds = timed(work)
        if not filecmp.cmp(data, out, shallow=False):
            sys.exit("the object came back changed")
        remove(out)
        return seconds

    restic(work / "restic-old", "init")
    restic(work / "restic-old", "backup", data)
    for turn in range(setup.repetitions):
        with store(setup.binary, work / "store") as keyroll:
            put.add(*in_turn(turn, lambda: timed(lambda: keyroll("put", data, "data")),
                             lambda: timed(lambda: rclone("copyto", data, "old:data"))))
            rotation, copying = in_turn(turn, lambda: timed(lambda: keyroll("rotate")),
                                        lambda: copy_store(keyroll))
            copy.add(rotation, copying)
            by_rclone.add(rotation, timed(lambda: rclone("copy", "old:", "new:")))
            remove(work / "new")
            restic(out, "init")
            by_restic.add(rotation, timed(lambda: restic(out, "copy", "--from-repo",
                                                         work / "restic-old")))
            remove(out)
            get.add(*in_turn(turn, lambda: restore(lambda: keyroll("get", "data", out)),
                             lambda: restore(lambda: rclone("copyto", "old:data", out))))
            remove(work / "old")
    remove(data, work / "restic-old")
    return [copy, by_rclone, by_restic, put, get]


def small_files(setup: Setup) -> list[Row]:
    tree, repository = setup.real_tree("tree", setup.files), setup.work / "restic"
    files, ours, theirs = f"{setup.files:,} files", setup.work / "ours", setup.work / "theirs"
    disk = Row(f"what {files} add to the host's disk", "their size", 1.6, "MiB")
    put = Row(f"`put` of {files}", "`restic backup`", 1)
    sync = Row(f"`sync` of {files}, unchanged", "a second `restic backup`", 1)
    get = Row(f"`get` of {files}", "`restic restore`", 1)

    def back_up() -> float:
        return timed(lambda: restic(repository, "backup", tree))

    for turn in range(setup.repetitions):
        restic(repository, "init")
        with store(setup.binary, setup.work / "store") as keyroll:
            # The first put also lays the ballast, which is the same in a store of any size.
            keyroll("put", setup.random_file("first", 0.001), "first")
            empty = keyroll.host_disk_bytes()
            put.add(*in_turn(turn, lambda: timed(lambda: keyroll("put", tree, "tree")), back_up))
            disk.add((keyroll.host_disk_bytes() - empty) / MIB, tree_bytes(tree) / MIB)
            sync.add(*in_turn(turn, lambda: timed(lambda: keyroll("sync", tree, "tree")), back_up))
            get.add(*in_turn(
                turn, lambda: timed(lambda: keyroll("get", "tree/", ours)),
                lambda: timed(lambda: restic(repository, "restore", "latest", "--target", theirs))))
            run("diff", "--recursive", "--brief", tree, ours)
        remove(repository, ours, theirs)
    remove(tree, setup.work / "first")
    return [disk, put, sync, get]


def put_ten_times(keyroll: Store, source: Path) -> None:
    for number in range(10):
        keyroll("put", source, str(number))


def small_rotation(setup: Setup) -> list[Row]:
    tree = setup.real_tree("tree", setup.files)
    data = setup.random_file("data", 10 * tree_bytes(tree) / MIB)
    row = Row(f"`rotate` of {10 * setup.files:,} files", ONE_OBJECT, 1.5)
    with (store(setup.binary, setup.work / "many") as many,
          store(setup.binary, setup.work / "one") as one):
        put_ten_times(many, tree)
        one("put", data, "data")
        for turn in range(setup.repetitions):
            row.add(*in_turn(turn, lambda: timed(lambda: many("rotate")),
                             lambda: timed(lambda: one("rotate"))))
    remove(tree, data)
    return [row]


def bucket_rotation(setup: Setup) -> list[Row]:
    tree, objects = setup.real_tree("tree", setup.files), 10 * setup.files
    row = Row(f"requests to a bucket in a `rotate` of {objects:,} files", "the files", 0.1, "")
    with (bucket_server(setup.bucket_server) as bucket,
          store(setup.binary, setup.work / "store", bucket.variables) as keyroll):
        put_ten_times(keyroll, tree)
        for _ in range(setup.repetitions):
            bucket.requests()
            keyroll("rotate")
            row.add(bucket.requests().total(), objects)
    remove(tree)
    return [row]


def lone_requests(setup: Setup) -> list[Row]:
    """One request at a time, so that none shares a pack or a sync with another."""
    rows = {method: Row(f"a lone {method.lower()} of 1 KiB, median", "the release before", most, "ms")
            for method, most in (("PUT", 1.1), ("GET", 2), ("DELETE", 2))}

    def median_ms(keyroll: Store, method: str) -> float:
        os.sync()
        with keyroll.connect() as connection:
            return 1000 * median(
                connection.seconds_for(method, str(name), os.urandom(1024) if method == "PUT" else None)
                for name in range(setup.requests))

    with (store(setup.binary, setup.work / "now") as now,
          store(setup.previous, setup.work / "before") as before):
        for turn in range(setup.repetitions):
            for method, row in rows.items():
                row.add(*in_turn(turn, lambda: median_ms(now, method),
                                 lambda: median_ms(before, method)))
    return list(rows.values())


def p99_ms(times: list[float]) -> float:
    return sorted(times)[len(times) * 99 // 100] * 1000


def ten_rotations(setup: Setup) -> list[Row]:
    latency = Row("small read in a rotation, p99", "the same at rest", 5, "ms")
    disk = Row("host's disk after ten rotations", "the ciphertext in it", 1.15, "MiB")
    data, small = setup.random_file("data", setup.mib), setup.work / "small"
    small.mkdir()
    names = [f"small/{number}" for number in range(100)]
    for name in names:
        (setup.work / name).write_bytes(os.urandom(4096))
    with store(setup.binary, setup.work / "store") as keyroll, ThreadPoolExecutor() as pool:
        keyroll("put", data, "data")
        keyroll("put", small, "small")
        for _ in range(10):
            os.sync()
            end = time.monotonic() + 2
            at_rest = keyroll.read_times(names, lambda: time.monotonic() < end)
            rotation = pool.submit(keyroll, "rotate")
            latency.add(p99_ms(keyroll.read_times(names, lambda: not rotation.done())),
                        p99_ms(at_rest))
            rotation.result()
        disk.add(keyroll.host_disk_bytes() / MIB, keyroll.ciphertext_bytes() / MIB)
    remove(data, small)
    return [latency, disk]


def tenfold(setup: Setup, source: Path, what: str, memory_mib: int) -> list[Row]:
    """Stores `source` ten times over, and once in a second store."""
    put, rotate = (Row(f"`{act}` of {what}", A_TENTH, 11) for act in ("put", "rotate"))
    memory = Row(f"a daemon's peak memory with {what}", "the limit", 1, "MiB")

    def measure(copies: int) -> tuple[float, float, float]:
        with store(setup.binary, setup.work / "store") as keyroll:
            stored = timed(lambda: [keyroll("put", source, str(n)) for n in range(copies)])
            return stored, timed(lambda: keyroll("rotate")), max(keyroll.peaks_mib())

    for _ in range(setup.repetitions):
        ten, one = measure(10), measure(1)
        put.add(ten[0], one[0])
        rotate.add(ten[1], one[1])
        memory.add(ten[2], memory_mib)
    remove(source)
    return [put, rotate, memory]


def more_bytes(setup: Setup) -> list[Row]:
    return tenfold(setup, setup.random_file("data", setup.mib), size_in_words(10 * setup.mib), 256)


def more_objects(setup: Setup) -> list[Row]:
    count = max(1, setup.files // 2)
    return tenfold(setup, setup.real_tree("tree", count), f"{count * 10:,} objects", 256)


PARTS: dict[str, Callable[[Setup], list[Row]]] = {
    part.__name__: part
    for part in (transfers, small_files, small_rotation, bucket_rotation, lone_requests,
                 ten_rotations, more_bytes, more_objects)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--binary", type=Path, default=Path("target/release/keyroll"))
    parser.add_argument("--previous", type=Path, default=Path("target/previous/keyroll"),
                        help="the binary of the release before, for lone_requests")
    parser.add_argument("--bucket-server", type=Path,
                        default=Path("target/release/examples/test-bucket"),
                        help="the example test-bucket, for bucket_rotation")
    parser.add_argument("--scale", type=float, default=1,
                        help="multiplies all sizes and counts; 0.01 makes a quick trial")
    parser.add_argument("--dir", type=Path, help="a folder on the disk to measure")
    parser.add_argument("--chart", type=Path, default=Path("target/comparison.svg"))
    parser.add_argument("--mib", type=int, default=2048)
    parser.add_argument("--files", type=int, default=20_000)
    parser.add_argument("--repetitions", type=int, default=3)
    parser.add_argument("--source", type=Path, action="append",
                        help="a folder of real files; by default the Rust toolchain and /usr")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if args.scale <= 0 or args.repetitions < 1:
        parser.error("--scale and --repetitions must be above 0")
    parts = args.parts or list(PARTS)
    needs = {"transfers": ["rclone", "restic"], "small_files": ["restic"],
             "bucket_rotation": [args.bucket_server], "lone_requests": [args.previous]}
    programs = {args.binary, *(program for part in parts for program in needs.get(part, []))}
    found = {program: shutil.which(program.resolve() if isinstance(program, Path) else program)
             for program in programs}
    if missing := sorted(str(program) for program in programs if not found[program]):
        parser.error(f"install or build first: {', '.join(missing)}")
    mib, files, requests = (max(1, round(full * args.scale)) for full in (args.mib, args.files, 500))
    forget_own_settings()
    sources = args.source or [Path(run("rustc", "--print=sysroot").strip()), Path("/usr")]

    rows: list[Row] = []
    with tempfile.TemporaryDirectory(prefix="keyroll-bench-", dir=args.dir) as work:
        setup = Setup(args.binary.resolve(), args.previous.resolve(), args.bucket_server.resolve(),
                      Path(work).resolve(), mib, files, requests, args.repetitions,
                      [source.resolve() for source in sources])
        for name in parts:
            print(f"measuring {name}", file=sys.stderr)
            rows += PARTS[name](setup)
    print(table(rows))
    if timings := [row for row in rows if row.unit == "s" and row.beside not in (A_TENTH, ONE_OBJECT)]:
        args.chart.write_text(chart(timings))


if __name__ == "__main__":
    main()
