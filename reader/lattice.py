"""Removes the outer layer of a block: `dec` of both schemes, as docs/design/schemes.md gives it.

A ring element is a list of its coefficients, lowest degree first. Its spectrum is a list of its values
at PSI^1, PSI^3, PSI^5 and so on, in which a product is taken value by value. Nothing here runs in
constant time.
"""

import struct
from collections.abc import Callable
from functools import cache
from itertools import count

from blake3 import blake3
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

Suite = tuple[int, int]
SET_1, SET_2, COMPACT = (1, 1), (1, 2), (2, 1)
CAPSULE_BYTES = {SET_1: 12288, SET_2: 16384, COMPACT: 0}
KEY_BYTES = {SET_1: 1024, SET_2: 1024, COMPACT: 11280}

N = 2048
Q = 2**44 - 16383
PSI = pow(5, (Q - 1) // (2 * N), Q)
POWERS = [pow(PSI, i, Q) for i in range(2 * N)]
BIT_REVERSED = [int(f"{i:011b}"[::-1], 2) for i in range(N)]
TWIDDLES = [[POWERS[2 * (j >> shift << shift)] for j in range(N // 2)] for shift in range(10, -1, -1)]
# Where a stored or expanded spectrum has its value at PSI^(2k + 1).
POSITIONS = [64 * (k // 8 % 32) + 8 * (k // 256) + k % 8 for k in range(N)]


def fourier(values: list[int]) -> list[int]:
    """Item k of the result is the sum of values[i] * PSI^(2ik), not yet reduced modulo Q."""
    values = [values[i] for i in BIT_REVERSED]
    for twiddles in TWIDDLES:
        even, odd = values[::2], times(values[1::2], twiddles)
        values = [a + b for a, b in zip(even, odd)] + [a - b for a, b in zip(even, odd)]
    return values


def times(left: list[int], right: list[int]) -> list[int]:
    return [a * b % Q for a, b in zip(left, right)]


def spectrum_of(element: list[int]) -> list[int]:
    return fourier(times(element, POWERS))


def element_of(spectrum: list[int]) -> list[int]:
    values, scale = fourier(spectrum), pow(N, -1, Q)
    return [values[-i] * POWERS[-i] * scale % Q for i in range(N)]


def rounded(x: int, modulus: int) -> int:
    return (x * modulus + Q // 2) // Q % modulus


def centred(x: int, modulus: int) -> int:
    return (x + modulus // 2) % modulus - modulus // 2


def bit_fields(data: bytes, width: int) -> list[int]:
    """Cuts `data` into numbers of `width` bits. Eight of them always end on a byte's border."""
    groups = (int.from_bytes(data[at:at + width], "little") for at in range(0, len(data), width))
    return [group >> i * width & (1 << width) - 1 for group in groups for i in range(8)]


def expand(context: str, seed: bytes, x: int) -> list[int]:
    """The spectrum of the public element x."""
    aes = algorithms.AES(blake3(seed, derive_key_context=context).digest())

    def part(r: int, length: int) -> bytes:
        return Cipher(aes, modes.CTR(struct.pack(">QII", x, r, 2))).encryptor().update(bytes(length))

    words = struct.unpack(f"<{N}I{N}H", part(0, 6 * N))
    values = [low + (high % 2**12 << 32) for low, high in zip(words[:N], words[N:])]
    unused_parts = count(1)
    for i in range(N):
        while values[i] >= Q:
            values[i] = int.from_bytes(part(next(unused_parts), 8), "little") % 2**44
    return [values[position] for position in POSITIONS]


def join(low: bytes, width: int, high: bytes) -> list[int]:
    """The coefficients of half a capsule, from their low `width` bytes and their high byte."""
    return [
        int.from_bytes(low[i * width:(i + 1) * width], "little") + (high[i] << 8 * width) for i in range(N)
    ]


@cache
def one_way_secret(suite: Suite, key: bytes) -> list[int]:
    return spectrum_of([nibble - (10 if suite == SET_2 else 2) for nibble in bit_fields(key, 4)])


def one_way_block_key(suite: Suite, key: bytes, capsule: bytes) -> list[int]:
    """The spectrum of the block's own key, which the capsule hides."""
    width = 4 if suite == SET_2 else 2
    c0 = join(capsule[:2 * N], 2, capsule[2 * N:3 * N])
    c1 = [centred(c, 256**(width + 1)) for c in join(capsule[3 * N:-N], width, capsule[-N:])]
    product = element_of(times(spectrum_of(c1), one_way_secret(suite, key)))
    if suite == SET_2:
        product = [rounded(16 * x % Q, 2**24) for x in product]
    else:
        # The product over the integers stays below 2^35, so centring it modulo Q gives it exactly.
        product = [centred(x, Q) for x in product]
    return spectrum_of([centred(c + x + 2**13, 2**24) >> 14 for c, x in zip(c0, product)])


@cache
def compact_key(seed: bytes, key: bytes) -> list[int]:
    """The spectrum of k plus the public elements that the nonce picks."""
    stored = bit_fields(key[:-16], 44)
    terms = [[stored[position] for position in POSITIONS]]
    for t, bit in enumerate(bit_fields(key[-16:], 1)):
        terms.append(expand("keyroll 1 ring prf right half", seed, 2 * t + bit))
    return [sum(column) % Q for column in zip(*terms)]


def unmask(body: bytes, key: list[int], public: Callable[[int], list[int]], sign: int) -> bytes:
    length = len(body) * 4 // 5
    high, low = body[:length] + bytes(-length % 4), body[length:]
    words: list[int] = []
    for j, at in enumerate(range(0, len(low), N)):
        masks = element_of(times(key, public(j)))
        coefficients = zip(struct.iter_unpack("<I", high[4 * at:4 * (at + N)]), low[at:at + N])
        words += [
            ((top << 8) + bottom - sign * rounded(mask, 2**40) + 128 >> 8) % 2**32
            for ((top,), bottom), mask in zip(coefficients, masks)
        ]
    return struct.pack(f"<{len(words)}I", *words)[:length]


def dec(suite: Suite, seed: bytes, key: bytes, epoch: int, block_id: bytes, ciphertext: bytes) -> bytes:
    """The payload of `ciphertext`. It is garbage if the key is wrong."""
    capsule, body = ciphertext[:CAPSULE_BYTES[suite]], ciphertext[CAPSULE_BYTES[suite]:]
    if suite == COMPACT:
        secret, sign = compact_key(seed, key), -1 if epoch % 2 else 1
        context, seed = "keyroll 1 ring prf left half", seed + block_id
    else:
        secret, sign = one_way_block_key(suite, key, capsule), 1
        context = "keyroll 1 one-way table"
    return unmask(body, secret, lambda j: expand(context, seed, j), sign)
