"""A throw-away keyroll store with both daemons, and the tools that it is compared with."""

import http.client
import json
import os
import shutil
import socket
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

Word = str | Path
MIB = 1 << 20


def forget_own_settings() -> None:
    """Keeps the user's variables from leading a benchmark to a real store or bucket."""
    for name in list(os.environ):
        if name.startswith(("AWS_", "KEYROLL_", "RCLONE_", "RESTIC_")):
            del os.environ[name]
    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"


def run(*words: Word, env: dict[str, str] | None = None) -> str:
    merged = {**os.environ, **(env or {})}
    return subprocess.run(words, env=merged, check=True, stdout=subprocess.PIPE, text=True).stdout


def timed(work: Callable[[], object]) -> float:
    """Seconds until the work is done and on the disk."""
    os.sync()
    start = time.perf_counter()
    work()
    os.sync()
    return time.perf_counter() - start


def processor_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def random_file(path: Path, mib: float) -> Path:
    size = round(mib * MIB)
    with path.open("wb") as file:
        for start in range(0, size, MIB):
            file.write(os.urandom(min(MIB, size - start)))
    return path


def tree_bytes(tree: Path) -> int:
    return sum(path.stat().st_size for path in tree.rglob("*") if path.is_file())


def in_turn(repetition: int, ours: Callable[[], float],
            theirs: Callable[[], float]) -> tuple[float, float]:
    """Measures both. Which goes first changes with each repetition."""
    if repetition % 2 == 0:
        return ours(), theirs()
    first = theirs()
    return ours(), first


def remove(*paths: Path) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


class Connection:
    """One connection to an owner's socket."""

    def __init__(self, path: Path) -> None:
        self.http = http.client.HTTPConnection("localhost")
        self.http.sock = socket.socket(socket.AF_UNIX)
        self.http.sock.connect(str(path))

    def seconds_for(self, method: str, name: str, body: bytes | None = None) -> float:
        start = time.perf_counter()
        self.http.request(method, "/v1/objects/" + name, body)
        response = self.http.getresponse()
        reply = response.read()
        seconds = time.perf_counter() - start
        if response.status >= 300:
            raise RuntimeError(reply.decode())
        return seconds

    def close(self) -> None:
        self.http.close()


class Store:
    def __init__(self, binary: Path, root: Path) -> None:
        self.binary = binary
        self.root = root
        self.host_dir = root / "host"
        self.daemons: list[subprocess.Popen[str]] = []
        self.env = {
            "KEYROLL_DIR": str(root / "owner"),
            "KEYROLL_PASSPHRASE_FILE": str(root / "passphrase"),
        }

    def __call__(self, *words: Word) -> str:
        return run(self.binary, *words, env=self.env)

    def serve(self, role: str, *flags: Word, name: str | None = None) -> str:
        words: list[Word] = [self.binary, role, "serve", "--dir", self.root / (name or role), *flags]
        words += ["--listen=127.0.0.1:0", "--log-level=warn"]
        env = {**os.environ, **self.env}
        daemon = subprocess.Popen(words, env=env, stdout=subprocess.PIPE, text=True)
        self.daemons.append(daemon)
        assert daemon.stdout is not None
        return daemon.stdout.readline().split()[-1]

    def stop(self, keep: int) -> None:
        """Stops the daemons, the last one first, until `keep` are left."""
        while len(self.daemons) > keep:
            daemon = self.daemons.pop()
            daemon.terminate()
            daemon.wait()

    def peaks_mib(self) -> list[float]:
        """The peak resident memory of each daemon."""
        statuses = (Path(f"/proc/{daemon.pid}/status").read_text() for daemon in self.daemons)
        return [int(status.split("VmHWM:")[1].split()[0]) / 1024 for status in statuses]

    def ciphertext_bytes(self) -> int:
        return int(json.loads(self("history", "--json"))[-1]["bytes"])

    def host_disk_bytes(self) -> int:
        os.sync()
        return int(run("du", "--summarize", "--block-size=1", self.host_dir).split()[0])

    def connect(self) -> closing[Connection]:
        return closing(Connection(self.root / "owner/owner.sock"))

    def read_times(self, names: list[str], go_on: Callable[[], bool]) -> list[float]:
        """Seconds for each of a run of reads, one after the other on one connection."""
        times: list[float] = []
        with self.connect() as connection:
            while not times or go_on():
                times.append(connection.seconds_for("GET", names[len(times) % len(names)]))
        return times


@contextmanager
def initialised(binary: Path, root: Path, *flags: Word) -> Iterator[Store]:
    root.mkdir()
    (root / "passphrase").write_text("a throw-away store")
    made = Store(binary, root)
    try:
        made("init", "--host-dir", made.host_dir, "--host-url=127.0.0.1:1",
             "--recovery-kit", root / "kit", *flags)
        yield made
    finally:
        made.stop(keep=0)
        remove(root)


@contextmanager
def store(binary: Path, root: Path, variables: dict[str, str] | None = None) -> Iterator[Store]:
    with initialised(binary, root) as made:
        made.env |= variables or {}
        made.serve("owner", "--host-url", made.serve("host"))
        yield made


class Bucket:
    """The example `test-bucket`, which counts requests and delays them."""

    def __init__(self, server: subprocess.Popen[str]) -> None:
        assert server.stdin is not None and server.stdout is not None
        self.orders, self.answers = server.stdin, server.stdout
        self.variables = self.pairs()

    def pairs(self) -> dict[str, str]:
        return dict(word.split("=", 1) for word in self.answers.readline().split())

    def delay(self, milliseconds: int) -> None:
        print(f"delay {milliseconds}", file=self.orders, flush=True)
        self.answers.readline()

    def requests(self) -> Counter[str]:
        """Those since the last call, such as `put_blocks_200`."""
        print(file=self.orders, flush=True)
        return Counter({kind: int(count) for kind, count in self.pairs().items()})


@contextmanager
def bucket_server(program: Path) -> Iterator[Bucket]:
    with subprocess.Popen(program, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:
        yield Bucket(server)


class Rclone:
    """Two crypt remotes on the local disk, `old` and `new`, with a key each."""

    def __init__(self, root: Path) -> None:
        self.env = {"RCLONE_CONFIG": os.devnull}
        for name in ("old", "new"):
            prefix = f"RCLONE_CONFIG_{name.upper()}_"
            self.env[prefix + "TYPE"] = "crypt"
            self.env[prefix + "REMOTE"] = str(root / name)
            self.env[prefix + "PASSWORD"] = run("rclone", "obscure", name).strip()

    def __call__(self, *words: Word) -> str:
        return run("rclone", "--quiet", *words, env=self.env)


def restic(repository: Path, *words: Word) -> str:
    env = {"RESTIC_PASSWORD": "a throw-away store", "RESTIC_FROM_PASSWORD": "a throw-away store"}
    return run("restic", "--quiet", "--no-cache", "--repo", repository, *words, env=env)
