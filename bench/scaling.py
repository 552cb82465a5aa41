#!/usr/bin/env python3
"""Times hosts that share a bucket of a local S3 server, and counts their requests."""

import argparse
import filecmp
import json
import os
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from report import Row, table
from rig import (Bucket, Store, bucket_server, forget_own_settings, initialised, processor_seconds,
                 random_file)

LATENCY_MS = 20


@dataclass
class Setup:
    binary: Path
    server: Path
    data: Path
    rate: str
    repetitions: int

    @contextmanager
    def fleet(self, hosts: int, *flags: str) -> Iterator[tuple[Store, Bucket]]:
        """A store that holds the data."""
        root = self.data.with_name(f"store-{hosts}")
        with bucket_server(self.server) as bucket, initialised(self.binary, root) as keyroll:
            keyroll.env |= bucket.variables
            names = ["host", *(f"host-{number}" for number in range(1, hosts))]
            for name in names[1:]:
                keyroll("host", "enroll", "--dir", root / name, "--recovery-kit", root / "kit")
            urls = [keyroll.serve("host", *flags, name=name) for name in names]
            keyroll.serve("owner", "--host-url", ",".join(urls))
            keyroll("put", self.data, "data")
            yield keyroll, bucket
            keyroll("get", "data", root / "out")
            if not filecmp.cmp(self.data, root / "out", shallow=False):
                raise SystemExit("the object came back changed")


def rotation_seconds(keyroll: Store) -> float:
    os.sync()
    start = time.perf_counter()
    keyroll("rotate")
    return time.perf_counter() - start


def blocks_in(keyroll: Store) -> int:
    return int(json.loads(keyroll("status", "--json"))["blocks"])


def count(requests: Counter[str], *starts: str) -> int:
    return sum(number for kind, number in requests.items() if kind.startswith(starts))


def three_hosts(setup: Setup) -> list[Row]:
    limit = f"--sweep-rate={setup.rate}"
    times = Row(f"`rotate` by three hosts, each held to {setup.rate}/s", "one such host", 1 / 2.5)
    writes = Row("updates that the three send", "the blocks", 1.05, "")
    with setup.fleet(3, limit) as (three, bucket), setup.fleet(1, limit) as (one, _):
        for _ in range(setup.repetitions):
            bucket.requests()
            times.add(rotation_seconds(three), rotation_seconds(one))
            writes.add(count(bucket.requests(), "put_blocks", "put_heads"), blocks_in(three))
    return [times, writes]


def latency(setup: Setup) -> list[Row]:
    row = Row(f"`rotate` by one host, {LATENCY_MS} ms added to each request", "none added", 2)
    with setup.fleet(1) as (keyroll, bucket):
        for _ in range(setup.repetitions):
            bucket.delay(LATENCY_MS)
            delayed = rotation_seconds(keyroll)
            bucket.delay(0)
            row.add(delayed, rotation_seconds(keyroll))
    return [row]


def costs(setup: Setup) -> str:
    """Requests and processor time for each block, with one host."""
    acts: dict[str, list[str | Path]] = {
        "rotate": [], "put": [setup.data, "copy"], "get": ["copy", setup.data.with_name("out")],
    }
    lines = ["| for each block | GET | PUT | LIST | host's processor | owner's |", "|---" * 6 + "|"]
    with setup.fleet(1) as (keyroll, bucket):
        blocks = blocks_in(keyroll)
        for act, words in acts.items():
            bucket.requests()
            before = [processor_seconds(daemon.pid) for daemon in keyroll.daemons]
            keyroll(act, *words)
            requests = bucket.requests()
            cells = [f"{count(requests, method) / blocks:.3f}" for method in ("get", "put", "list")]
            cells += [f"{(processor_seconds(daemon.pid) - start) / blocks * 1000:.2f} ms"
                      for daemon, start in zip(keyroll.daemons, before)]
            lines.append("| " + " | ".join([f"`{act}`", *cells]) + " |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--binary", type=Path, default=Path("target/release/keyroll"))
    parser.add_argument("--server", type=Path, default=Path("target/release/examples/test-bucket"))
    parser.add_argument("--mib", type=int, default=512)
    parser.add_argument("--rate", default="15MB", help="low enough that three hosts reach it together")
    parser.add_argument("--repetitions", type=int, default=3)
    args = parser.parse_args()
    if missing := [str(path) for path in (args.binary, args.server) if not path.exists()]:
        parser.error(f"build first: {', '.join(missing)}")
    forget_own_settings()

    with tempfile.TemporaryDirectory(prefix="keyroll-bench-") as work:
        data = random_file(Path(work) / "data", args.mib)
        setup = Setup(args.binary.resolve(), args.server.resolve(), data, args.rate, args.repetitions)
        print(costs(setup), end="\n\n", flush=True)
        print(table(latency(setup) + three_hosts(setup)))


if __name__ == "__main__":
    main()
