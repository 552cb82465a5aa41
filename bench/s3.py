#!/usr/bin/env python3
"""Measures the S3 API: its speed beside other servers, its memory and its listings. See docs/s3.md."""

import argparse
import filecmp
import hashlib
import hmac
import http.client
import json
import os
import random
import re
import shutil
import socket
import ssl
import statistics
import struct
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from report import markdown
from rig import MIB, Store, Word, initialised, random_file, remove, run, timed

SMALL_FILE_BYTES = 16 << 10
AT_A_TIME = 32
PAGE_LEN = 1000
FEW_KEYS = 10_000
# For the other servers, which listen on loopback for the length of the run.
KEY, SECRET = "benchmark", os.urandom(16).hex()


@dataclass
class Setup:
    binary: Path
    work: Path
    scale: float
    repetitions: int

    def scaled(self, full: int) -> int:
        return max(1, round(full * self.scale))

    @property
    def certificate(self) -> Path:
        return self.work / "certs/public.crt"

    @property
    def private_key(self) -> Path:
        return self.work / "certs/private.key"

    def make_certificate(self) -> None:
        self.certificate.parent.mkdir()
        subprocess.run(["openssl", "req", "-x509", "-nodes", "-newkey", "ec", "-pkeyopt",
                        "ec_paramgen_curve:P-256", "-subj", "/CN=bench", "-addext",
                        "subjectAltName=IP:127.0.0.1", "-out", str(self.certificate),
                        "-keyout", str(self.private_key)], check=True, capture_output=True)


@dataclass
class Server:
    """An S3 endpoint on loopback, and just enough of a client to time single requests."""

    setup: Setup
    port: int
    key: str = KEY
    secret: str = SECRET

    def connect(self) -> http.client.HTTPSConnection:
        trust = ssl.create_default_context(cafile=self.setup.certificate)
        return http.client.HTTPSConnection("127.0.0.1", self.port, context=trust)

    def call(self, connection: http.client.HTTPSConnection, method: str, path: str,
             parameters: dict[str, str], body: bytes = b"") -> str:
        query = "&".join(f"{name}={quote(value, safe='')}" for name, value in sorted(parameters.items()))
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        scope = f"{stamp[:8]}/us-east-1/s3/aws4_request"
        headers = {"host": f"127.0.0.1:{self.port}", "x-amz-content-sha256": "UNSIGNED-PAYLOAD",
                   "x-amz-date": stamp}
        names, lines = ";".join(headers), [f"{name}:{value}" for name, value in headers.items()]
        canonical = "\n".join([method, path, query, *lines, "", names, "UNSIGNED-PAYLOAD"])
        text = "\n".join(["AWS4-HMAC-SHA256", stamp, scope, hashlib.sha256(canonical.encode()).hexdigest()])
        signature = f"AWS4{self.secret}".encode()
        for step in [*scope.split("/"), text]:
            signature = hmac.digest(signature, step.encode(), "sha256")
        headers["authorization"] = (f"AWS4-HMAC-SHA256 Credential={self.key}/{scope}, "
                                    f"SignedHeaders={names}, Signature={signature.hex()}")
        connection.request(method, f"{path}?{query}", body, headers)
        response = connection.getresponse()
        answer = response.read().decode()
        if response.status >= 300:
            raise RuntimeError(answer)
        return answer

    def rclone(self, *words: Word) -> None:
        """Runs rclone as a client, with this server as the remote `s3:`."""
        settings = {"TYPE": "s3", "PROVIDER": "Other", "ENDPOINT": f"https://127.0.0.1:{self.port}",
                    "ACCESS_KEY_ID": self.key, "SECRET_ACCESS_KEY": self.secret}
        env = {f"RCLONE_CONFIG_S3_{name}": value for name, value in settings.items()}
        run("rclone", "--quiet", "--config", os.devnull, "--ca-cert", self.setup.certificate,
            f"--transfers={AT_A_TIME}", f"--checkers={AT_A_TIME}", *words, env=env)


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return int(probe.getsockname()[1])


@contextmanager
def keyroll(setup: Setup, folder: str = "keyroll") -> Iterator[tuple[Server, Store]]:
    with initialised(setup.binary, setup.work / folder) as store:
        port = free_port()
        store.serve("owner", "--host-url", store.serve("host"), f"--s3-listen=127.0.0.1:{port}",
                    "--tls-cert", setup.certificate, "--tls-key", setup.private_key)
        key = json.loads(store("s3-key", "create", "--role=write", "--json"))
        server = Server(setup, port, key["access_key_id"], key["secret_access_key"])
        server.call(server.connect(), "PUT", "/bench", {})
        yield server, store


@contextmanager
def other(server: Server, words: list[Word], env: dict[str, str]) -> Iterator[Server]:
    daemon = subprocess.Popen(words, env={**os.environ, **env}, stdout=subprocess.DEVNULL)
    try:
        for attempts_left in reversed(range(300)):
            try:
                server.call(server.connect(), "PUT", "/bench", {})
                break
            except (OSError, RuntimeError):
                if not attempts_left or daemon.poll() is not None:
                    raise
                time.sleep(0.1)
        yield server
    finally:
        daemon.terminate()
        daemon.wait()


def start_others(setup: Setup, stack: ExitStack) -> dict[str, Server]:
    crypt, minio = Server(setup, free_port()), Server(setup, free_port())
    (setup.work / "crypt").mkdir()
    words: list[Word] = ["rclone", "serve", "s3", "crypt:", "--quiet", f"--addr=127.0.0.1:{crypt.port}",
                         f"--auth-key={KEY},{SECRET}", "--cert", setup.certificate,
                         "--key", setup.private_key]
    env = {"RCLONE_CONFIG": os.devnull, "RCLONE_CONFIG_CRYPT_TYPE": "crypt",
           "RCLONE_CONFIG_CRYPT_REMOTE": str(setup.work / "crypt"),
           "RCLONE_CONFIG_CRYPT_PASSWORD": run("rclone", "obscure", SECRET).strip()}
    servers = {"rclone serve s3 over crypt": stack.enter_context(other(crypt, words, env))}
    if shutil.which("minio"):
        words = ["minio", "server", "--quiet", f"--address=127.0.0.1:{minio.port}",
                 "--certs-dir", setup.certificate.parent, setup.work / "minio"]
        env = {"MINIO_ROOT_USER": KEY, "MINIO_ROOT_PASSWORD": SECRET, "MINIO_BROWSER": "off",
               "MINIO_UPDATE": "off"}
        servers["MinIO, unencrypted"] = stack.enter_context(other(minio, words, env))
    return servers


def speed(setup: Setup) -> list[list[str]]:
    """rclone is the client of every server, and the servers take turns."""
    mib, count = setup.scaled(1024), setup.scaled(5000)
    large, small, back = (setup.work / name for name in ("large", "small", "back"))
    for folder in (large, small):
        folder.mkdir()
    random_file(large / "file", mib)
    for number in range(count):
        (small / str(number)).write_bytes(os.urandom(SMALL_FILE_BYTES))
    loads = {f"{mib:,} MiB": large, f"{count:,} objects of 16 KiB, {AT_A_TIME} at a time": small}
    seconds: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    with ExitStack() as stack:
        servers = {"keyroll": stack.enter_context(keyroll(setup))[0], **start_others(setup, stack)}
        for repetition in range(setup.repetitions):
            for load, source in loads.items():
                for name, server in servers.items():
                    remote = f"s3:bench/{source.name}-{repetition}"
                    seconds[f"put {load}"][name].append(timed(lambda: server.rclone("copy", source, remote)))
                    seconds[f"get {load}"][name].append(timed(lambda: server.rclone("copy", remote, back)))
                    files = os.listdir(source)
                    if filecmp.cmpfiles(source, back, files, shallow=False)[0] != files:
                        raise RuntimeError(f"{name} has returned other bytes")
                    remove(back)
    remove(large, small, setup.work / "crypt", setup.work / "minio")

    def cells(times: dict[str, list[float]]) -> list[str]:
        own, *others = (statistics.median(times[name]) for name in servers)
        return [f"{own:.2f} s", *(f"{theirs:.2f} s ({theirs / own:.2f}×)" for theirs in others)]

    return [["", *servers], *([work, *cells(times)] for work, times in seconds.items())]


def memory(setup: Setup) -> list[list[str]]:
    parts, part = 64, os.urandom(max(5, setup.scaled(64)) * MIB)
    together = threading.Barrier(parts)
    with keyroll(setup) as (server, store):
        opened = server.call(server.connect(), "POST", "/bench/parts", {"uploads": ""})
        upload = {"uploadId": re.findall("<UploadId>(.*?)<", opened)[0]}

        def send(number: int) -> str:
            together.wait()
            server.call(server.connect(), "PUT", "/bench/parts", {**upload, "partNumber": str(number)}, part)
            return f"<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"

        etag = hashlib.md5(part).hexdigest()
        with ThreadPoolExecutor(parts) as pool:
            listed = "".join(pool.map(send, range(1, parts + 1)))
        completion = f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>".encode()
        if "<ETag>" not in server.call(server.connect(), "POST", "/bench/parts", upload, completion):
            raise RuntimeError("the upload was not completed")
        status = Path(f"/proc/{store.daemons[-1].pid}/status").read_text()
    peak = int(status.split("VmHWM:")[1].split()[0]) / 1024
    load = f"{parts} parts of {len(part) // MIB} MiB at once"
    return [["", "the owner's peak memory"], [load, f"{peak:.0f} MiB"]]


def fill(store: Store, keys: int) -> None:
    """Spreads empty objects over 1,000 folders, through the native API's batches."""
    with store.connect() as connection:
        for start in range(0, keys, PAGE_LEN):
            numbers = range(start, start + PAGE_LEN)
            names = (f"bench/{number * PAGE_LEN // keys:03}/{number}" for number in numbers)
            heads = (json.dumps({"name": name}).encode() for name in names)
            frames = b"".join(struct.pack("<II", len(head), 0) + head for head in heads)
            connection.http.request("POST", "/v1/batches/put", frames)
            if json.load(connection.http.getresponse()).get("results") != ["done"] * PAGE_LEN:
                raise RuntimeError("a batch was not stored")


def page_time(server: Server, connection: http.client.HTTPSConnection, parameters: dict[str, str]) -> float:
    start = time.perf_counter()
    query = {"list-type": "2", "max-keys": str(PAGE_LEN), **parameters}
    if f"<KeyCount>{PAGE_LEN}<" not in server.call(connection, "GET", "/bench", query):
        raise RuntimeError("a page is not full")
    return time.perf_counter() - start


def listing(setup: Setup) -> list[list[str]]:
    """Two stores take turns at full pages: of keys from a random place, and of common prefixes."""
    many_keys, places = FEW_KEYS * max(2, setup.scaled(100)), random.Random(1)
    pages = {"1,000 keys": [{"start-after": f"{places.randrange(PAGE_LEN // 2):03}"} for _ in range(100)],
             "1,000 common prefixes": [{"delimiter": "/"}] * 100}
    rows = [["a page of", f"among {FEW_KEYS:,} keys", f"among {many_keys:,} keys"]]
    with keyroll(setup, "few") as (small, few), keyroll(setup, "many") as (large, many):
        fill(few, FEW_KEYS)
        fill(many, many_keys)
        servers = [(server, server.connect()) for server in (small, large)]
        for kind, queries in pages.items():
            turns = [[page_time(*server, query) for server in servers] for query in queries]
            before, after = (statistics.median(times) for times in zip(*turns))
            rows.append([kind, f"{before * 1000:.2f} ms", f"{after * 1000:.2f} ms ({after / before:.2f}×)"])
    return rows


PARTS: dict[str, Callable[[Setup], list[list[str]]]] = {
    part.__name__: part for part in (speed, memory, listing)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--binary", type=Path, default=Path("target/release/keyroll"))
    parser.add_argument("--dir", type=Path, help="a folder on the disk to measure")
    parser.add_argument("--scale", type=float, default=1.0, help="0.1 takes a tenth of the bytes and keys")
    parser.add_argument("--repetitions", type=int, default=3)
    args = parser.parse_args()
    if unknown := set(args.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if missing := [tool for tool in ("rclone", "openssl", args.binary) if not shutil.which(tool)]:
        parser.error(f"install or build first: {', '.join(map(str, missing))}")
    for name in [name for name in os.environ if name.startswith(("AWS_", "RCLONE_", "MINIO_"))]:
        del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

    with tempfile.TemporaryDirectory(prefix="keyroll-bench-", dir=args.dir) as work:
        setup = Setup(args.binary.resolve(), Path(work).resolve(), args.scale, args.repetitions)
        setup.make_certificate()
        for name in args.parts or PARTS:
            print(f"measuring {name}", file=sys.stderr)
            print(markdown(PARTS[name](setup)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
