"""Decodes and decrypts the kit, the bundle, blocks and heads, as docs/design/formats.md gives them."""

import base64
import hashlib
import hmac
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF, HKDFExpand

import lattice

T = TypeVar("T")
HEADER_BYTES = 55
MAX_SEALED_BYTES = 2**20 + 16
ALGORITHMS = "CRC-32 CRC-32C CRC-64/NVME SHA-1 SHA-256 SHA-512 MD5 XXH64 XXH3-64 XXH3-128".split()


class Unreadable(Exception):
    """Some bytes are not what the specification says."""


def crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ (0x9A6C9329AC4BC9B5 if crc & 1 else 0)
    return crc


CRC_TABLE = [crc_of_byte(byte) for byte in range(256)]


def checksum(data: bytes) -> bytes:
    crc = 2**64 - 1
    for byte in data:
        crc = CRC_TABLE[crc & 255 ^ byte] ^ crc >> 8
    return (crc ^ 2**64 - 1).to_bytes(8, "little")


class Fields:
    """Reads a record's fields in order."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    def take(self, length: int) -> bytes:
        if length > len(self.data) - self.at:
            raise Unreadable("a record ends too early")
        self.at += length
        return self.data[self.at - length:self.at]

    def number(self, length: int = 8) -> int:
        return int.from_bytes(self.take(length), "little")

    def flag(self) -> bool:
        """A `bool`, or the byte that says whether an `option` is present."""
        value = self.number(1)
        if value > 1:
            raise Unreadable("a record has a flag that is neither 0 nor 1")
        return value == 1

    def blob(self) -> bytes:
        return self.take(self.number())

    def text(self) -> str:
        try:
            return self.blob().decode()
        except UnicodeDecodeError:
            raise Unreadable("a record has text that is not UTF-8") from None

    def each(self, item: Callable[[], T]) -> list[T]:
        return [item() for _ in range(self.number())]

    def pairs(self) -> dict[str, str]:
        return dict(self.each(lambda: (self.text(), self.text())))

    def version(self, what: str, newest: int) -> int:
        version = self.number(2)
        if not 1 <= version <= newest:
            raise Unreadable(f"{what} has version {version}, and this reader knows none above {newest}")
        return version

    def suite(self) -> lattice.Suite:
        suite = self.number(1), self.number(1)
        if suite not in lattice.KEY_BYTES:
            raise Unreadable(f"scheme {suite[0]} with parameter set {suite[1]} is unknown")
        return suite

    def end(self) -> None:
        if self.at != len(self.data):
            raise Unreadable("a record goes on after its last field")


def envelope(data: bytes, magic: bytes, what: str, newest: int) -> tuple[int, Fields]:
    """An envelope's version and its content."""
    if not data.startswith(magic):
        raise Unreadable(f"{what} does not start with {magic.decode()}")
    fields = Fields(data[4:-8])
    version = fields.version(what, newest)
    if checksum(data[:-8]) != data[-8:]:
        raise Unreadable(f"{what} has a wrong checksum")
    return version, fields


@dataclass(repr=False)
class Kit:
    store_id: bytes
    decryption_seed: bytes
    bundle_key: bytes


def read_kit(data: bytes) -> Kit:
    letters = re.sub(rb"[^A-Za-z0-9+/]", b"", data)
    found = re.search(rb"BEGINKEYROLLRECOVERYKIT(.*?)ENDKEYROLLRECOVERYKIT", letters)
    if not found or len(found[1]) % 4 == 1:
        raise Unreadable("KIT does not hold a whole recovery kit")
    _, fields = envelope(base64.b64decode(found[1] + b"=="), b"KRKT", "the kit", 1)
    return Kit(fields.take(16), fields.take(32), fields.take(32))


def shared_secret(kit: Kit, encapsulation: bytes) -> bytes:
    """X-Wing's decapsulation."""
    labelled = kit.decryption_seed + b"HPKE-v1KEM\x64\x7a\x00\x0dDeriveKeyPair\x00\x20"
    seeds = hashlib.shake_256(hashlib.shake_256(labelled).digest(32)).digest(96)
    private, sender = X25519PrivateKey.from_private_bytes(seeds[64:]), encapsulation[1088:]
    m = MLKEM768PrivateKey.from_seed_bytes(seeds[:64]).decapsulate(encapsulation[:1088])
    x = private.exchange(X25519PublicKey.from_public_bytes(sender))
    return hashlib.sha3_256(m + x + sender + private.public_key().public_bytes_raw() + b"\\.//^\\").digest()


def hpke_key_and_nonce(shared: bytes, info: bytes) -> tuple[bytes, bytes]:
    prefix = b"HPKE-v1HPKE\x64\x7a\x00\x01\x00\x03"

    def extract(salt: bytes, label: bytes, data: bytes) -> bytes:
        return hmac.digest(salt, prefix + label + data, "sha256")

    def expand(label: bytes, length: int) -> bytes:
        context = b"\0" + extract(b"", b"psk_id_hash", b"") + extract(b"", b"info_hash", info)
        labelled = length.to_bytes(2, "big") + prefix + label + context
        return HKDFExpand(SHA256(), length, labelled).derive(extract(shared, b"secret", b""))

    return expand(b"key", 32), expand(b"base_nonce", 12)


@dataclass(repr=False)
class Keys:
    store_id: bytes
    seed: bytes
    epoch_keys: dict[tuple[int, bytes], tuple[lattice.Suite, bytes]]
    roots: dict[int, bytes]


def open_bundle(bundle: bytes, kit: Kit) -> Keys:
    version, fields = envelope(bundle, b"KRBN", "the key bundle", 3)
    associated, encapsulation = fields.take(48), fields.take(1120)
    if associated[:16] != kit.store_id:
        raise Unreadable("the kit is for another store")
    if not hmac.compare_digest(hmac.digest(kit.bundle_key, bundle[6:-40], "sha256"), bundle[-40:-8]):
        raise Unreadable("the key bundle is not for this kit: use the kit that was current for this copy")
    key, nonce = hpke_key_and_nonce(shared_secret(kit, encapsulation), b"keyroll %d bundle" % version)
    try:
        plain = Fields(ChaCha20Poly1305(key).decrypt(nonce, bundle[1174:-40], associated))
    except InvalidTag:
        raise Unreadable("the key bundle does not open with this kit") from None
    plain.number()  # when it was sealed
    store_id, newest_suite, seed = plain.take(16), plain.suite(), plain.take(32)
    plain.number()  # the current epoch
    listed = plain.each(lambda: (plain.number(), plain.take(16), plain.blob()))
    keys = Keys(store_id, seed, {}, dict(plain.each(lambda: (plain.number(), plain.take(32)))))
    upgrade_epoch = plain.number() if version >= 2 else 0
    for epoch, key_id, secret in listed:
        suite = lattice.SET_1 if epoch < upgrade_epoch else newest_suite
        if len(secret) != lattice.KEY_BYTES[suite]:
            raise Unreadable(f"the key of epoch {epoch} has the wrong length")
        keys.epoch_keys[epoch, key_id] = suite, secret
    return keys


class Ref(NamedTuple):
    name: bytes
    length: int
    written: int
    digest: bytes


class Header(NamedTuple):
    suite: lattice.Suite
    epoch: int
    key_id: bytes
    name: bytes
    sealed_bytes: int
    age: int

    def block_bytes(self) -> int:
        body = self.sealed_bytes + (self.sealed_bytes + 3) // 4
        return HEADER_BYTES + lattice.CAPSULE_BYTES[self.suite] + body + 8


def read_header(block: bytes) -> Header:
    f = Fields(block[6:HEADER_BYTES])
    header = Header(f.suite(), f.number(), f.take(16), f.take(17), f.number(4), f.number(2))
    if header.sealed_bytes > MAX_SEALED_BYTES:
        raise Unreadable("the block is too long")
    return header


def open_block(block: bytes, name: bytes, keys: Keys, ref: Ref | None = None) -> bytes:
    envelope(block, b"KRBL", "the block", 1)
    header = read_header(block)
    if header.name != name or header.block_bytes() != len(block):
        raise Unreadable("the block's header has another name or length")
    suite, key = keys.epoch_keys.get((header.epoch, header.key_id), (None, b""))
    written = header.epoch - header.age
    if suite != header.suite or written not in keys.roots:
        raise Unreadable(f"the bundle has no key for this block of epoch {header.epoch}")
    sealed = lattice.dec(header.suite, keys.seed, key, header.epoch, name[1:], block[HEADER_BYTES:-8])
    if ref and ref != Ref(name, len(sealed) - 16, written, blake3(sealed).digest()):
        raise Unreadable("the block is not the one that was stored")
    inner_key = HKDF(SHA256(), 32, keys.store_id, b"keyroll 1 block" + name).derive(keys.roots[written])
    try:
        return AESGCM(inner_key).decrypt(bytes(12), sealed, None)
    except InvalidTag:
        raise Unreadable("the block does not decrypt") from None


class ClientChecksum(NamedTuple):
    algorithm: str
    value: bytes
    composite: bool


@dataclass
class Entry:
    """One version of an object, or of a bucket's settings.

    At most one of `inline`, `blocks` and `indexes` is not empty.
    """

    version_id: bytes
    sequence: int
    name: str
    etag: bytes
    modified: int
    content_type: str = ""
    metadata: dict[str, str] = field(default_factory=dict)
    size: int = 0
    inline: bytes = b""
    blocks: list[Ref] = field(default_factory=list)
    indexes: list[Ref] = field(default_factory=list)
    checksum: ClientChecksum | None = None


class Head(NamedTuple):
    objects: list[Entry]
    settings: list[Entry]


def read_refs(f: Fields) -> list[Ref]:
    return f.each(lambda: Ref(f.take(17), f.number(4), f.number(), f.take(32)))


def read_entry(f: Fields, head_version: int, head_id: bytes) -> Entry:
    version_id = f.take(16) if head_version >= 2 else head_id
    entry = Entry(version_id, f.number(), f.text(), f.take(16), f.number())
    if head_version >= 2 and f.flag():
        f.number()  # latest date
    entry.content_type, entry.metadata = f.text(), f.pairs()
    if head_version >= 2:
        entry.checksum = read_s3_fields(f)
    entry.size = f.number()
    match f.number(4):
        case 0:
            entry.inline = f.blob()
        case 1:
            entry.blocks = read_refs(f)
        case 2:
            entry.indexes = read_refs(f)
        case other:
            raise Unreadable(f"an entry has the unknown kind of content {other}")
    return entry


def read_client_checksum(f: Fields) -> ClientChecksum:
    algorithm = f.number(4)
    if algorithm >= len(ALGORITHMS):
        raise Unreadable(f"an entry has the unknown checksum algorithm {algorithm}")
    return ClientChecksum(ALGORITHMS[algorithm], f.blob(), f.flag())


def read_s3_fields(f: Fields) -> ClientChecksum | None:
    """Passes over all but the client's checksum."""
    f.pairs()  # headers
    f.pairs()  # tags
    if f.flag():
        f.take(16)  # MD5
    client_checksum = read_client_checksum(f) if f.flag() else None
    f.number(4)  # part count
    f.each(lambda: (f.number(4), f.number(), f.blob()))  # parts
    return client_checksum


def read_head(plaintext: bytes, head_id: bytes) -> Head:
    f = Fields(plaintext)
    version = f.version("the head", 3)
    objects = [read_entry(f, version, head_id) for _ in range(f.number() if version >= 2 else 1)]
    settings = f.each(lambda: read_entry(f, version, head_id)) if version >= 3 else []
    f.end()
    return Head(objects, settings)


def read_index(plaintext: bytes) -> list[Ref]:
    f = Fields(plaintext)
    f.version("the index", 1)
    refs = read_refs(f)
    f.end()
    return refs
