"""Checks the reader against the test vectors, which it takes from the specification's own pages."""

import hmac
import json
import re
import struct
import unittest
from pathlib import Path

from blake3 import blake3
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

import lattice
import records
from lattice import COMPACT, SET_1, SET_2

DOCS = Path(__file__).parent.parent / "docs" / "design"
SCHEMES, VECTORS = (DOCS / "schemes.md").read_text(), (DOCS / "formats/vectors.md").read_text()
STORE_ID, SEED, ROOT, KEY_ID = b"\1" * 16, b"\7" * 32, b"\2" * 32, b"\4" * 16
NAME = b"\1" + b"\3" * 16
SET_1_KEY = bytes(i % 5 + 16 * (i // 5 % 5) for i in range(1024))
SET_2_KEY = bytes(byte + 136 for byte in SET_1_KEY)


def pattern(length: int) -> bytes:
    return bytes(i % 251 for i in range(length))


def vector(label: str) -> bytes:
    [digits] = re.findall(rf"^{label}: +([0-9a-f]+(?:\n +[0-9a-f]+)*)", VECTORS, re.MULTILINE)
    return bytes.fromhex(digits)


def last_cell(row_start: str) -> str:
    [row] = [line for line in SCHEMES.splitlines() if line.startswith(row_start)]
    return row.split("|")[-2].strip(" `")


class Vectors(unittest.TestCase):
    def test_expansion(self) -> None:
        for row, x, position in ("| g_0 | 2047 ", 0, 2047), ("| element 1162562 ", 1162562, 1636):
            spectrum = lattice.expand("keyroll 1 one-way table", SEED, x)
            self.assertEqual(spectrum[lattice.POSITIONS.index(position)], int(last_cell(row)))

    def test_one_way(self) -> None:
        for suite, key, lengths in (SET_2, SET_2_KEY, (41386, 1327124)), (SET_1, SET_1_KEY, (37290, 1323028)):
            for length in lengths:
                payload = lattice.dec(suite, SEED, key, 0, b"\1" * 16, pattern(length))
                expected = last_cell(f"| set {suite[1]} | `dec` of P({length:,})")
                self.assertEqual(blake3(payload).hexdigest(16), expected)

    def test_blocks(self) -> None:
        set_2 = vector("set 2 header") + pattern(16384) + vector("set 2 body") + vector("set 2 checksum")
        epoch_keys = {(0, KEY_ID): (COMPACT, pattern(11280)), (3, KEY_ID): (SET_2, SET_2_KEY)}
        keys = records.Keys(STORE_ID, SEED, epoch_keys, {0: ROOT, 1: ROOT})
        for block, written in (vector("compact block"), 0), (set_2, 1):
            ref = records.Ref(NAME, 7, written, vector("digest"))
            self.assertEqual(records.open_block(block, NAME, keys, ref), b"keyroll")
            with self.assertRaisesRegex(records.Unreadable, "not the one that was stored"):
                records.open_block(block, NAME, keys, ref._replace(digest=bytes(32)))
            altered = block[:-30] + bytes([block[-30] ^ 1]) + block[-29:-8]
            with self.assertRaisesRegex(records.Unreadable, "does not decrypt"):
                records.open_block(altered + records.checksum(altered), NAME, keys)

    def test_heads(self) -> None:
        refs = [records.Ref(NAME, 7, 0, vector("digest"))]
        entry = records.Entry(b"\x08" * 16, 5, "a", b"\6" * 16, 1000, "t/p", {"k": "v"}, 7, blocks=refs)
        self.assertEqual(records.read_head(vector("head"), bytes(16)), ([entry], []))
        self.assertEqual(records.read_head(vector("format 1 head"), b"\x08" * 16), ([entry], []))
        self.assertEqual(records.read_index(vector("index")), refs)
        crc = records.ClientChecksum("CRC-32C", b"\x0c" * 4, True)
        self.assertEqual(records.read_head(vector("pack"), bytes(16)), ([
            records.Entry(b"\x09" * 16, 6, "b", b"\x0a" * 16, 2000, size=2, inline=b"hi", checksum=crc),
            records.Entry(b"\x0e" * 16, 6, "c/", b"\x0f" * 16, 2000),
        ], []))

    def test_head_with_settings(self) -> None:
        [entry], [bucket] = records.read_head(vector("format 3 head"), bytes(16))
        xxh3 = records.ClientChecksum("XXH3-64", b"\x0c" * 8, False)
        self.assertEqual(entry, records.Entry(b"\x09" * 16, 6, "c/", b"\x0a" * 16, 2000, checksum=xxh3))
        self.assertEqual(bucket, records.Entry(b"\x0e" * 16, 7, "c", b"\x0f" * 16, 2000, "", bucket.metadata))
        self.assertEqual({key: json.loads(value) for key, value in bucket.metadata.items()}, {
            "cors": [{"origins": ["*"], "methods": ["GET"], "headers": [], "expose_headers": [],
                      "id": None, "max_age_seconds": None}],
            "encryption": {"bucket_key": False, "blocked_types": []},
        })

    def test_heads_that_no_format_allows(self) -> None:
        head = vector("format 3 head")
        for plaintext, reason in (
            (b"\4" + head[1:], "has version 4"),
            (b"\2" + head[1:], "goes on after its last field"),
            (b"\3" + vector("pack")[1:], "ends too early"),
            (head.replace(b"\1\x08\0\0\0", b"\1\x0a\0\0\0"), "unknown checksum algorithm 10"),
        ):
            with self.assertRaisesRegex(records.Unreadable, reason):
                records.read_head(plaintext, bytes(16))

    def test_kit_and_bundle(self) -> None:
        kit = records.read_kit(VECTORS.encode())
        shared = records.shared_secret(kit, pattern(1120))
        self.assertEqual(shared, vector("shared secret"))
        key, nonce = records.hpke_key_and_nonce(shared, b"keyroll 2 bundle")
        self.assertEqual((key, nonce), (vector("HPKE key"), vector("HPKE nonce")))

        plaintext = struct.pack("<Q16s2B32sQ", 1000, STORE_ID, *SET_2, SEED, 3)
        plaintext += struct.pack("<QQ16sQ1024s", 1, 3, KEY_ID, 1024, SET_2_KEY)
        plaintext += struct.pack("<QQ32sQ32s", 2, 1, ROOT, 3, b"\5" * 32) + bytes(40)
        self.assertEqual(blake3(plaintext).digest(), vector("plaintext hash"))
        associated = struct.pack("<16sQ16sQ", STORE_ID, 3, KEY_ID, 9)
        signed = associated + pattern(1120) + ChaCha20Poly1305(key).encrypt(nonce, plaintext, associated)
        self.assertEqual(hmac.digest(kit.bundle_key, signed, "sha256"), vector("bundle MAC"))
        bundle = b"KRBN\2\0" + signed + vector("bundle MAC") + vector("bundle checksum")
        expected = records.Keys(STORE_ID, SEED, {(3, KEY_ID): (SET_2, SET_2_KEY)}, {1: ROOT, 3: b"\5" * 32})
        self.assertEqual(records.open_bundle(bundle, kit), expected)


if __name__ == "__main__":
    unittest.main()
