//! The cyclic transform on vectors of biased doubles, for any width. `float` has the arithmetic.

use pulp::Simd;
use pulp::bytemuck::{cast, cast_slice, cast_slice_mut};

use super::field::Q;
use super::plan::Order;
use super::{Buffer, N, Prefetch};

pub(super) const MODULUS: f64 = Q as f64;
pub(super) const BIAS: f64 = 384.0 * MODULUS;

/// 2048 factors, as the bits of hi and lo.
pub(super) struct Factors {
    pub(super) hi: Buffer,
    pub(super) lo: Buffer,
}

/// Five bits reversed. Left to compute this in its loop, the compiler takes the vector ports for it.
static REVERSED: [u8; 32] = {
    let (mut table, mut i) = ([0; 32], 0);
    while i < 32 {
        table[i] = (i as u8).reverse_bits() >> 3;
        i += 1;
    }
    table
};

/// The transform of a pointwise product, less its last two layers. Callers finish it a column at
/// a time, so that their own last step finds the values still in registers.
pub(super) struct Transform<'a, S: Simd> {
    simd: S,
    roots: Vectors<'a, S>,
    pub(super) data: &'a mut [S::f64s],
}

impl<'a, S: Simd> Transform<'a, S> {
    /// A column is four vectors that lie this far apart.
    pub(super) const COLUMNS: usize = N / 4 / S::F64_LANES;

    #[inline(always)]
    pub(super) fn begin(
        simd: S,
        (input, order): (&Buffer, Order),
        factor: &Factors,
        roots: &'a Factors,
        prefetch: Option<&Prefetch>,
        space: &'a mut Buffer,
    ) -> Self {
        let data = cast_slice_mut(&mut space[..]);
        first_layers(simd, input, order, factor, roots, data);
        let roots = Vectors::of(roots);
        // These layers work within the first-level cache, which leaves the memory system free.
        let parts = 8 / S::F64_LANES;
        for (quarter, data) in data.chunks_exact_mut(Self::COLUMNS).enumerate() {
            for (step, group) in data.chunks_exact_mut(8 * parts).enumerate() {
                if let Some(prefetch) = prefetch {
                    prefetch.step(16 * quarter + step);
                }
                for j in 0..parts {
                    three_layers(simd, group, &roots, parts, j);
                }
            }
            for step in 0..8 {
                if let Some(prefetch) = prefetch {
                    prefetch.step(16 * quarter + 8 + step);
                }
                for part in 0..parts {
                    three_layers(simd, data, &roots, 8 * parts, step * parts + part);
                }
            }
        }
        Self { simd, roots, data }
    }

    /// Column j after the layers that span 512 and 1024, with the index of each vector.
    #[inline(always)]
    pub(super) fn column(&self, j: usize) -> [(usize, S::f64s); 4] {
        let (simd, roots, span) = (self.simd, &self.roots, Self::COLUMNS);
        let at = [j, span + j, 2 * span + j, 3 * span + j];
        let mut v = [
            self.data[at[0]],
            self.data[at[1]],
            self.data[at[2]],
            self.data[at[3]],
        ];
        butterfly(simd, &mut v, 0, 1, roots.at(at[1]));
        butterfly(simd, &mut v, 2, 3, roots.at(at[1]));
        butterfly(simd, &mut v, 0, 2, roots.at(at[2]));
        butterfly(simd, &mut v, 1, 3, roots.at(at[3]));
        [(at[0], v[0]), (at[1], v[1]), (at[2], v[2]), (at[3], v[3])]
    }
}

/// The pointwise product, the layers that span 1, 2 and 4, and the bit-reversal permutation.
#[inline(always)]
fn first_layers<S: Simd>(
    simd: S,
    input: &Buffer,
    order: Order,
    factor: &Factors,
    all_roots: &Factors,
    out: &mut [S::f64s],
) {
    let (lanes, parts) = (S::F64_LANES, 8 / S::F64_LANES);
    let input: &[S::u64s] = cast_slice(&input[..]);
    let factor = Vectors::<S>::of(factor);
    let (bias, q) = (simd.splat_f64s(BIAS), simd.splat_f64s(MODULUS));
    let mut roots = [(bias, bias); 3];
    for (root, i) in roots.iter_mut().zip(5..8) {
        *root = (
            simd.splat_f64s(cast(all_roots.hi[i])),
            simd.splat_f64s(cast(all_roots.lo[i])),
        );
    }

    for (t, &reversed) in REVERSED.iter().enumerate() {
        for part in 0..parts {
            let mut minus_f = [bias; 8];
            for (m, minus_f) in minus_f.iter_mut().enumerate() {
                let i = order.run(m, t) * parts + part;
                let y = cast(simd.add_u64s(input[i], cast(bias)));
                *minus_f = minus_fraction(simd, y, factor.at(i));
            }
            let mut v = [bias; 8];
            for (pair, m) in [0, 2, 1, 3].into_iter().enumerate() {
                let x = simd.negate_mul_add_f64s(minus_f[m], q, bias);
                v[2 * pair] = simd.negate_mul_add_f64s(minus_f[m + 4], q, x);
                v[2 * pair + 1] = simd.mul_add_f64s(minus_f[m + 4], q, x);
            }
            butterfly_by_one(simd, &mut v, 0, 2);
            butterfly_by_one(simd, &mut v, 4, 6);
            butterfly(simd, &mut v, 1, 3, roots[1]);
            butterfly(simd, &mut v, 5, 7, roots[1]);
            butterfly_by_one(simd, &mut v, 0, 4);
            butterfly(simd, &mut v, 1, 5, roots[0]);
            butterfly(simd, &mut v, 2, 6, roots[1]);
            butterfly(simd, &mut v, 3, 7, roots[2]);

            transpose_squares::<S>(&mut v);
            for (i, vector) in v.into_iter().enumerate() {
                // Three bits reversed, in two halves, of which the compiler knows the second.
                let eighth = reversed_3(part * lanes) + reversed_3(i % lanes);
                out[(32 * eighth + usize::from(reversed % 32)) * parts + i / lanes] = vector;
            }
        }
    }
}

#[inline(always)]
fn reversed_3(x: usize) -> usize {
    (x & 1) << 2 | x & 2 | (x >> 2 & 1)
}

/// The layers that span 1, 2 and 4 times `span` vectors, on every `span`-th vector from j on.
#[inline(always)]
fn three_layers<S: Simd>(
    simd: S,
    group: &mut [S::f64s],
    roots: &Vectors<S>,
    span: usize,
    j: usize,
) {
    let mut v = [group[j]; 8];
    for (i, vector) in v.iter_mut().enumerate() {
        *vector = group[i * span + j];
    }
    // What the next layer multiplies comes first, since that layer waits longest for it.
    for i in [6, 2, 4, 0] {
        butterfly(simd, &mut v, i, i + 1, roots.at(span + j));
    }
    for i in [4, 5, 0, 1] {
        butterfly(simd, &mut v, i, i + 2, roots.at((2 + i % 2) * span + j));
    }
    for i in 0..4 {
        butterfly(simd, &mut v, i, i + 4, roots.at((4 + i) * span + j));
    }
    for (i, vector) in v.into_iter().enumerate() {
        group[i * span + j] = vector;
    }
}

pub(super) struct Vectors<'a, S: Simd> {
    hi: &'a [S::f64s],
    lo: &'a [S::f64s],
}

impl<'a, S: Simd> Vectors<'a, S> {
    #[inline(always)]
    pub(super) fn of(factors: &'a Factors) -> Self {
        Self {
            hi: cast_slice(&factors.hi[..]),
            lo: cast_slice(&factors.lo[..]),
        }
    }

    #[inline(always)]
    pub(super) fn at(&self, i: usize) -> (S::f64s, S::f64s) {
        (self.hi[i], self.lo[i])
    }
}

/// −f, which every path can compute with no negation of its own.
#[inline(always)]
pub(super) fn minus_fraction<S: Simd>(
    simd: S,
    y: S::f64s,
    (hi, lo): (S::f64s, S::f64s),
) -> S::f64s {
    let rest = simd.negate_mul_add_f64s(y, hi, simd.mul_f64s(y, hi));
    simd.negate_mul_add_f64s(y, lo, rest)
}

/// (x, y) becomes (x + root·y, x − root·y).
#[inline(always)]
fn butterfly<S: Simd>(simd: S, v: &mut [S::f64s], x: usize, y: usize, root: (S::f64s, S::f64s)) {
    let (minus_f, q) = (minus_fraction(simd, v[y], root), simd.splat_f64s(MODULUS));
    let sum = simd.negate_mul_add_f64s(minus_f, q, v[x]);
    // Most processors whose best is AVX2 have adders beside their multipliers, and the multipliers
    // are the limit. 2x − sum is exact, since 2x is even and below 2^54.
    v[y] = if S::F64_LANES == 4 {
        simd.sub_f64s(simd.add_f64s(v[x], v[x]), sum)
    } else {
        simd.mul_add_f64s(minus_f, q, v[x])
    };
    v[x] = sum;
}

#[inline(always)]
fn butterfly_by_one<S: Simd>(simd: S, v: &mut [S::f64s], x: usize, y: usize) {
    let unbiased = simd.sub_f64s(v[y], simd.splat_f64s(BIAS));
    v[y] = simd.sub_f64s(v[x], unbiased);
    v[x] = simd.add_f64s(v[x], unbiased);
}

/// Transposes each square that consecutive vectors form.
#[inline(always)]
fn transpose_squares<S: Simd>(v: &mut [S::f64s; 8]) {
    match S::F64_LANES {
        #[cfg(target_arch = "x86_64")]
        8 => *v = cast(x86::transpose_8(cast(*v))),
        #[cfg(target_arch = "x86_64")]
        4 => {
            let [a, b] = cast(*v);
            *v = cast([x86::transpose_4(a), x86::transpose_4(b)]);
        }
        _ => {
            for square in cast_slice_mut::<_, [f64; 4]>(v) {
                square.swap(1, 2);
            }
        }
    }
}

#[cfg(target_arch = "x86_64")]
#[allow(unsafe_code)]
mod x86 {
    use std::arch::x86_64::*;

    #[inline(always)]
    pub(super) fn transpose_8(v: [__m512d; 8]) -> [__m512d; 8] {
        // SAFETY: only the AVX-512 path has eight lanes, and its token proves the feature.
        unsafe {
            let (mut a, mut b, mut c) = (v, v, v);
            for i in [0, 2, 4, 6] {
                a[i] = _mm512_unpacklo_pd(v[i], v[i + 1]);
                a[i + 1] = _mm512_unpackhi_pd(v[i], v[i + 1]);
            }
            for i in [0, 1, 4, 5] {
                b[i] = _mm512_shuffle_f64x2::<0x88>(a[i], a[i + 2]);
                b[i + 2] = _mm512_shuffle_f64x2::<0xDD>(a[i], a[i + 2]);
            }
            for i in 0..4 {
                c[i] = _mm512_shuffle_f64x2::<0x88>(b[i], b[i + 4]);
                c[i + 4] = _mm512_shuffle_f64x2::<0xDD>(b[i], b[i + 4]);
            }
            c
        }
    }

    #[inline(always)]
    pub(super) fn transpose_4(v: [__m256d; 4]) -> [__m256d; 4] {
        // SAFETY: only the AVX2 path has four lanes, and its token proves the feature.
        unsafe {
            let even = [
                _mm256_unpacklo_pd(v[0], v[1]),
                _mm256_unpacklo_pd(v[2], v[3]),
            ];
            let odd = [
                _mm256_unpackhi_pd(v[0], v[1]),
                _mm256_unpackhi_pd(v[2], v[3]),
            ];
            [
                _mm256_permute2f128_pd::<0x20>(even[0], even[1]),
                _mm256_permute2f128_pd::<0x20>(odd[0], odd[1]),
                _mm256_permute2f128_pd::<0x31>(even[0], even[1]),
                _mm256_permute2f128_pd::<0x31>(odd[0], odd[1]),
            ]
        }
    }
}
