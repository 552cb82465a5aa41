#!/usr/bin/env python3
"""Measures how writers share a store: their rates, and how long a bystander's put takes beside them."""

import argparse
import asyncio
import itertools
import multiprocessing
import os
import random
import re
import socket
import sys
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

from report import markdown
from rig import MIB, Store, forget_own_settings, initialised
from s3 import Setup, keyroll

WRITERS = 64
BODY = os.urandom(1 << 10)
BYSTANDER_PAUSE = 0.02
ROUND_TRIPS_MS = (0, 40)
PART_BYTES = 5 * MIB
BLOCK_BYTES = 1 << 10

# A method and a name, or nothing if the load has run out of objects.
Load = Callable[[], tuple[str, str] | None]


async def carry(source: asyncio.StreamReader, sink: asyncio.StreamWriter, seconds: float) -> None:
    """Passes each piece on after `seconds`, and reads the next meanwhile."""
    pieces: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

    async def read() -> None:
        with suppress(OSError):
            while piece := await source.read(MIB):
                pieces.put_nowait((time.monotonic() + seconds, piece))
        pieces.put_nowait((0, b""))

    reading = asyncio.create_task(read())
    while (item := await pieces.get())[1] and not sink.is_closing():
        await asyncio.sleep(item[0] - time.monotonic())
        sink.write(item[1])
    sink.close()
    await reading


def relay(listener: socket.socket, port: int, seconds: float) -> None:
    async def connect(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(carry(reader, far_writer, seconds), carry(far_reader, writer, seconds))

    async def serve() -> None:
        await (await asyncio.start_server(connect, sock=listener)).serve_forever()

    asyncio.run(serve())


@contextmanager
def farther(url: str, round_trip_ms: int) -> Iterator[str]:
    """The URL of a relay to a host on loopback, which adds a round trip's delay."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        arguments = (listener, urlsplit(url).port, round_trip_ms / 2000)
        process = multiprocessing.Process(target=relay, args=arguments)
        process.start()
        try:
            yield f"https://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            process.terminate()
            process.join()


async def client(store: Store, load: Load, go_on: Callable[[], bool], pause: float = 0) -> list[float]:
    """Seconds for each request on one connection. It speaks HTTP by itself, to spare the processor."""
    reader, writer = await asyncio.open_unix_connection(store.root / "owner/owner.sock")
    times: list[float] = []
    while (not times or go_on()) and (request := load()):
        method, name = request
        body, start = BODY if method == "PUT" else b"", time.perf_counter()
        lines = f"{method} /v1/objects/{name} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {len(body)}"
        writer.write(lines.encode() + b"\r\n\r\n" + body)
        head = await reader.readuntil(b"\r\n\r\n")
        length = re.search(rb"content-length: (\d+)", head, re.IGNORECASE)
        reply = await reader.readexactly(int(length[1]) if length else 0)
        if not head.startswith(b"HTTP/1.1 2"):
            raise RuntimeError((head + reply).decode())
        times.append(time.perf_counter() - start)
        if pause:
            await asyncio.sleep(pause)
    writer.close()
    return times


async def bystander(store: Store, go_on: Callable[[], bool]) -> list[float]:
    return await client(store, lambda: ("PUT", f"bystander/{time.time_ns()}"), go_on, BYSTANDER_PAUSE)


async def under_load(store: Store, load: Load, seconds: float) -> tuple[float, list[float]]:
    """The writers' requests in a second, and the seconds for each of a bystander's puts."""
    start = time.perf_counter()

    async def write() -> float:
        writers = (client(store, load, lambda: time.perf_counter() < start + seconds) for _ in range(WRITERS))
        return sum(map(len, await asyncio.gather(*writers))) / (time.perf_counter() - start)

    writing = asyncio.create_task(write())
    waits = await bystander(store, lambda: not writing.done())
    return await writing, waits


def milliseconds(times: list[float]) -> list[str]:
    return [f"{median(times) * 1000:,.0f} ms", f"{max(times) * 1000:,.0f} ms"]


async def loads(store: Store, seconds: float) -> list[list[str]]:
    numbers, turns = itertools.count(), itertools.count()
    stock: deque[str] = deque()

    def put() -> tuple[str, str]:
        return "PUT", f"new/{next(numbers):09}"

    def put_in_stock() -> tuple[str, str]:
        stock.append(f"stock/{next(numbers):09}")
        return "PUT", stock[-1]

    def delete() -> tuple[str, str] | None:
        return ("DELETE", stock.popleft()) if stock else None

    def mix() -> tuple[str, str] | None:
        return put() if next(turns) % 2 else delete()

    async def row(what: str, load: Load) -> list[str]:
        rate, waits = await under_load(store, load, seconds)
        return [what, f"{rate:,.0f}", f"{rate / plain:.2f}", *milliseconds(waits)]

    await under_load(store, put_in_stock, seconds)
    end = time.perf_counter() + seconds / 3
    rows = [["none", "", "", *milliseconds(await bystander(store, lambda: time.perf_counter() < end))]]
    plain, waits = await under_load(store, put_in_stock, seconds)
    rows.append(["puts", f"{plain:,.0f}", "1.00", *milliseconds(waits)])
    rows.append(await row("puts of one name", lambda: ("PUT", "hot")))
    rows.append(await row("deletes, oldest first", delete))
    rows.append(await row("puts and deletes, oldest first", mix))
    stock = deque(random.Random(0).sample(list(stock), len(stock)))
    rows.append(await row("puts and deletes, at random", mix))
    return rows


def rates(setup: Setup) -> list[list[str]]:
    rows = [["host", f"load of {WRITERS} writers, 1 KiB each", "requests/s", "of puts' rate",
             "bystander's put, median", "longest"]]
    for round_trip in ROUND_TRIPS_MS:
        with initialised(setup.binary, setup.work / "store") as store, ExitStack() as stack:
            url = store.serve("host")
            if round_trip:
                url = stack.enter_context(farther(url, round_trip))
            store.serve("owner", "--host-url", url)
            where = f"{round_trip} ms away" if round_trip else "on loopback"
            rows += [[where, *row] for row in asyncio.run(loads(store, 7 * setup.scale))]
            store.stop(keep=1)
    return rows


def beside(store: Store, what: str, work: Callable[[], object]) -> list[str]:
    def seconds() -> float:
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    with ThreadPoolExecutor() as pool:
        working = pool.submit(seconds)
        waits = asyncio.run(bystander(store, lambda: not working.done()))
        return [what, f"{working.result():.2f} s", *milliseconds(waits)]


def uploads(setup: Setup) -> list[list[str]]:
    """Blocks of 1 KiB let an upload of 100 MiB have as many as one of 100 GiB."""
    parts, left_open = setup.scaled(20), setup.scaled(9999)
    setup.make_certificate()
    os.environ["KEYROLL_BLOCK_SIZE"] = str(BLOCK_BYTES)
    with keyroll(setup) as (server, store), ThreadPoolExecutor(16) as pool:
        def call(method: str, path: str, parameters: dict[str, str], body: bytes = b"") -> str:
            return server.call(server.connect(), method, path, parameters, body)

        def begin(path: str) -> dict[str, str]:
            return {"uploadId": re.findall("<UploadId>(.*?)<", call("POST", path, {"uploads": ""}))[0]}

        def send(number: int) -> None:
            call("PUT", "/bench/large", {**upload, "partNumber": str(number)}, os.urandom(PART_BYTES))

        upload = begin("/bench/large")
        list(pool.map(send, range(1, parts + 1)))
        tags = re.findall("<ETag>.*?</ETag>", call("GET", "/bench/large", upload))
        listed = "".join(f"<Part><PartNumber>{n}</PartNumber>{tag}</Part>" for n, tag in enumerate(tags, 1))
        body = f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>".encode()

        def complete() -> None:
            if "<Error>" in (answer := call("POST", "/bench/large", upload, body)):
                raise RuntimeError(answer)

        rows = [["request", "takes", "bystander's put, median", "longest"],
                beside(store, f"complete {parts * PART_BYTES // BLOCK_BYTES:,} blocks", complete)]
        call("PUT", "/doomed", {})
        list(pool.map(begin, (f"/doomed/{number}" for number in range(left_open))))
        what = f"DeleteBucket with {left_open:,} open uploads"
        rows.append(beside(store, what, lambda: call("DELETE", "/doomed", {})))
    return rows


def main() -> None:
    parts = {part.__name__: part for part in (rates, uploads)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, default="rates")
    parser.add_argument("--binary", type=Path, default=Path("target/release/keyroll"))
    parser.add_argument("--dir", type=Path, help="a folder on the disk to measure")
    parser.add_argument("--scale", type=float, default=1.0, help="0.1 takes a tenth of the time or the size")
    args = parser.parse_args()
    if not args.binary.is_file():
        parser.error(f"build first: {args.binary}")
    forget_own_settings()
    with tempfile.TemporaryDirectory(prefix="keyroll-bench-", dir=args.dir) as work:
        print(f"measuring {args.part}", file=sys.stderr)
        print(markdown(parts[args.part](Setup(args.binary.resolve(), Path(work).resolve(), args.scale, 1))))


if __name__ == "__main__":
    main()
