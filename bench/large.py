#!/usr/bin/env python3
"""Times a store of millions of blocks beside one of a tenth as many. See docs/reference/performance.md."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median

from report import Row, table
from rig import MIB, Store, Word, forget_own_settings, initialised, random_file, remove, timed

BLOCK_BYTES = 1 << 10
BLOCKS_IN_AN_OBJECT = 10_000
MEMORY_MIB = 256
PUTS_AT_ONCE = 4
STARTS = 3


@dataclass
class Life:
    """What was measured on one store."""

    seconds: dict[str, float] = field(default_factory=dict)
    starts: dict[str, float] = field(default_factory=dict)
    peaks: dict[str, float] = field(default_factory=dict)


def peak_of(keyroll: Store, *words: Word) -> float:
    """Runs a command, and returns its peak resident memory in MiB."""
    command = subprocess.Popen([keyroll.binary, *words], env=os.environ | keyroll.env,
                               stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(command.pid, 0)
    command.returncode = os.waitstatus_to_exitcode(status)
    if command.returncode != 0:
        raise subprocess.CalledProcessError(command.returncode, command.args)
    return int(usage.ru_maxrss) / 1024


def live(binary: Path, root: Path, data: Path, objects: int) -> Life:
    life = Life()
    with initialised(binary, root, "--scheme=compact") as keyroll:
        url = keyroll.serve("host")

        def start(role: str) -> float:
            nonlocal url
            began = time.perf_counter()
            if role == "host":
                url = keyroll.serve(role)
            else:
                keyroll.serve(role, "--host-url", url, f"--block-size={BLOCK_BYTES}")
            return time.perf_counter() - began

        def note_peak(who: str, mib: float) -> None:
            life.peaks[who] = max(mib, life.peaks.get(who, 0))

        def step(name: str, work: Callable[[], object]) -> None:
            life.seconds[name] = timed(work)
            for role, mib in zip(("the host", "the owner"), keyroll.peaks_mib()):
                note_peak(role, mib)
            took = f"{life.seconds[name]:.1f} s"
            print(f"{objects} objects, {name}: {took}, peaks {life.peaks}", file=sys.stderr)

        def put_all() -> None:
            with ThreadPoolExecutor(PUTS_AT_ONCE) as pool:
                list(pool.map(lambda number: keyroll("put", data, str(number)), range(objects)))

        start("owner")
        step("`put`", put_all)
        step("`rotate`", lambda: keyroll("rotate"))
        step("`verify --all`", lambda: keyroll("verify", "--all"))
        blocks = json.loads(keyroll("status", "--json"))["blocks"]

        starts: dict[str, list[float]] = {"host": [], "owner": []}
        for _ in range(STARTS):
            keyroll.stop(keep=0)
            for role, times in starts.items():
                times.append(start(role))
        life.starts = {role: median(times) for role, times in starts.items()}

        keyroll.stop(keep=1)
        remove(root / "owner")
        step("`recover`", lambda: note_peak("`recover`", peak_of(
            keyroll, "recover", "--host-url", url, "--recovery-kit", root / "kit")))
        start("owner")
        keyroll("get", "0", root / "out")
        if (json.loads(keyroll("status", "--json"))["blocks"] != blocks
                or (root / "out").read_bytes() != data.read_bytes()):
            sys.exit("the store came back changed")
    return life


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=Path("target/release/keyroll"))
    parser.add_argument("--blocks", type=int, default=3_000_000)
    parser.add_argument("--dir", type=Path, help="a folder on the disk to measure")
    args = parser.parse_args()
    if not args.binary.exists():
        parser.error(f"build first: {args.binary}")
    if args.blocks < 1 or args.blocks % (10 * BLOCKS_IN_AN_OBJECT):
        parser.error(f"--blocks must be a multiple of {10 * BLOCKS_IN_AN_OBJECT:,}")
    forget_own_settings()

    objects = args.blocks // BLOCKS_IN_AN_OBJECT
    with tempfile.TemporaryDirectory(prefix="keyroll-bench-", dir=args.dir) as work:
        data = random_file(Path(work) / "data", BLOCKS_IN_AN_OBJECT * BLOCK_BYTES / MIB)
        small, large = (live(args.binary.resolve(), Path(work).resolve() / "store", data, count)
                        for count in (objects // 10, objects))
    beside = f"{args.blocks // 10:,} blocks"
    rows = [Row(f"{step} with {args.blocks:,} blocks", beside, 11, "s", [seconds], [small.seconds[step]])
            for step, seconds in large.seconds.items()]
    rows += [Row(f"a clean start of the {role}", beside, 2, "s", [seconds], [small.starts[role]])
             for role, seconds in large.starts.items()]
    rows += [Row(f"peak memory of {who}", "the limit", 1, "MiB", [mib], [MEMORY_MIB])
             for who, mib in large.peaks.items()]
    print(table(rows))


if __name__ == "__main__":
    main()
