//! The vector kernel: exact arithmetic modulo q in doubles, on fused multiply-add.
//!
//! A residue is held *biased*: as a double Y near 384q ≈ 1.5·2^52. Doubles in [2^52, 2^53) are
//! the integers, so any sum that lands there is rounded to an integer for free.
//!
//! A factor w is held as 1 + w/q = hi + lo, with hi in [1, 2] and |lo| ≤ 2^−52. The rounded
//! product Y·hi is at least 2^52, so an integer, and fused operations give what is left over:
//!
//! ```text
//! f = (Y·hi − round(Y·hi)) + Y·lo        |f| ≤ 1 + 2,  f = Y·w/q mod 1, within 2^−49
//! ```
//!
//! So f·q is within 2^−5 of an integer congruent to Y·w, and X ± f·q rounds to exactly the two
//! outputs of a butterfly: five instructions in all. The first three layers of a transform move a
//! value at most 24q from the bias, and the other eight 3q each. The binade has room for 127q,
//! so nothing is reduced on the way. No value is ever subnormal, so timing does not vary.

use std::sync::LazyLock;

use pulp::bytemuck::{cast, cast_slice, cast_slice_mut};
use pulp::{Simd, WithSimd};

use super::butterflies::{BIAS, Factors, MODULUS, Transform, Vectors, minus_fraction};
use super::field::{self, canonical};
use super::plan::{Order, Plan};
use super::{Buffer, P_BITS, Prefetch, VectorPath};

/// Adding this rounds to an integer, whose two's complement is then the mantissa's low bits.
const ROUNDER: f64 = (3u64 << 51) as f64;

static PLAN: LazyLock<Plan<Factors>> =
    LazyLock::new(|| Plan::new(|table| Factors::new(VectorPath::best(), &table)));

/// The plan's `untwist`, times p.
static UNTWIST_P: LazyLock<Factors> = LazyLock::new(|| {
    let untwist = &super::portable::PLAN.untwist;
    Factors::new(
        VectorPath::best(),
        &Buffer::from_fn(|i| field::mul(untwist[i], 1 << P_BITS)),
    )
});

impl Factors {
    pub(super) fn new(path: VectorPath, values: &Buffer) -> Self {
        let (mut hi, mut lo) = (Buffer::zero(), Buffer::zero());
        let (values, his, los) = (&**values, &mut *hi, &mut *lo);
        path.run(
            #[inline(always)]
            || {
                for ((&value, hi), lo) in values.iter().zip(his).zip(los) {
                    let w = biased(canonical(value)) - BIAS;
                    let high = w.mul_add(1.0 / MODULUS, 1.0);
                    *hi = bits(high);
                    *lo = bits(high.mul_add(-MODULUS, w + MODULUS) * (1.0 / MODULUS));
                }
            },
        );
        Self { hi, lo }
    }
}

#[inline(always)]
fn bits(x: f64) -> i64 {
    x.to_bits() as i64
}

#[inline(always)]
fn double(bits: i64) -> f64 {
    f64::from_bits(bits as u64)
}

#[inline(always)]
fn biased(x: i64) -> f64 {
    double(x + bits(BIAS))
}

/// The representative of a biased value that is nearest to zero.
#[inline(always)]
fn centred<S: Simd>(simd: S, y: S::f64s) -> S::u64s {
    let rounded = simd.mul_add_f64s(y, simd.splat_f64s(1.0 / MODULUS), simd.splat_f64s(ROUNDER));
    let multiple = simd.sub_f64s(rounded, simd.splat_f64s(ROUNDER + 384.0));
    unbiased(
        simd,
        simd.negate_mul_add_f64s(multiple, simd.splat_f64s(MODULUS), y),
    )
}

#[inline(always)]
fn unbiased<S: Simd>(simd: S, y: S::f64s) -> S::u64s {
    simd.sub_u64s(cast(y), cast(simd.splat_f64s(BIAS)))
}

pub(super) struct Forward<'a> {
    pub(super) data: &'a mut Buffer,
    pub(super) scratch: &'a mut Buffer,
}

impl WithSimd for Forward<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (plan, input) = (&*PLAN, (&*self.data, Order::Natural));
        let transform = Transform::begin(
            simd,
            input,
            &plan.twist,
            &plan.forward_roots,
            None,
            self.scratch,
        );
        let out = cast_slice_mut(&mut self.data[..]);
        for j in 0..Transform::<S>::COLUMNS {
            for (i, y) in transform.column(j) {
                out[tiled::<S>(i)] = centred(simd, y);
            }
        }
    }
}

/// Where a spectrum keeps the i-th vector of a transform's output.
#[inline(always)]
fn tiled<S: Simd>(i: usize) -> usize {
    let parts = 8 / S::F64_LANES;
    Order::Tiled.run(i / parts / 32, i / parts % 32) * parts + i % parts
}

/// [`Forward`], then [`MulAdd`] with each of two factors while the values are still in registers.
pub(super) struct ForwardMulAdd<'a> {
    pub(super) input: &'a Buffer,
    pub(super) factors: [&'a Factors; 2],
    pub(super) sums: [&'a mut Buffer; 2],
    pub(super) scratch: &'a mut Buffer,
}

impl WithSimd for ForwardMulAdd<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (plan, input) = (&*PLAN, (self.input, Order::Natural));
        let transform = Transform::begin(
            simd,
            input,
            &plan.twist,
            &plan.forward_roots,
            None,
            self.scratch,
        );
        let [first, second] = self.factors;
        let (first, second) = (Vectors::<S>::of(first), Vectors::<S>::of(second));
        let [first_sum, second_sum] = self.sums;
        let first_sum = cast_slice_mut(&mut first_sum[..]);
        let second_sum = cast_slice_mut(&mut second_sum[..]);
        // A token's factors do not fit the cache. In this order they are read from front to back.
        let parts = 8 / S::F64_LANES;
        for t in 0..32 {
            for step in 0..2 * parts {
                let j = (32 * (step / parts) + t) * parts + step % parts;
                for (i, y) in transform.column(j) {
                    let i = tiled::<S>(i);
                    add_product(simd, y, first.at(i), &mut first_sum[i]);
                    add_product(simd, y, second.at(i), &mut second_sum[i]);
                }
            }
        }
    }
}

/// Adds a biased value times a factor to a sum, and reduces it.
#[inline(always)]
fn add_product<S: Simd>(simd: S, y: S::f64s, factor: (S::f64s, S::f64s), sum: &mut S::u64s) {
    let (bias, q) = (cast(simd.splat_f64s(BIAS)), simd.splat_f64s(MODULUS));
    let (minus_f, old) = (minus_fraction(simd, y, factor), simd.add_u64s(*sum, bias));
    *sum = centred(simd, simd.negate_mul_add_f64s(minus_f, q, cast(old)));
}

pub(super) struct Inverse<'a> {
    pub(super) data: &'a mut Buffer,
    pub(super) scratch: &'a mut Buffer,
}

impl WithSimd for Inverse<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (plan, input) = (&*PLAN, (&*self.data, Order::Tiled));
        let transform = Transform::begin(
            simd,
            input,
            &plan.ones,
            &plan.inverse_roots,
            None,
            self.scratch,
        );
        let (out, untwist) = (
            cast_slice_mut(&mut self.data[..]),
            Vectors::<S>::of(&plan.untwist),
        );
        let (bias, q) = (simd.splat_f64s(BIAS), simd.splat_f64s(MODULUS));
        for j in 0..Transform::<S>::COLUMNS {
            for (i, y) in transform.column(j) {
                let minus_f = minus_fraction(simd, y, untwist.at(i));
                out[i] = unbiased(simd, simd.negate_mul_add_f64s(minus_f, q, bias));
            }
        }
    }
}

pub(super) struct MulAdd<'a> {
    pub(super) factor: &'a Factors,
    pub(super) input: &'a Buffer,
    pub(super) sum: &'a mut Buffer,
}

impl WithSimd for MulAdd<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let input: &[S::u64s] = cast_slice(&self.input[..]);
        let (factor, sum) = (
            Vectors::<S>::of(self.factor),
            cast_slice_mut(&mut self.sum[..]),
        );
        let bias = cast(simd.splat_f64s(BIAS));
        for (i, (sum, &input)) in sum.iter_mut().zip(input).enumerate() {
            add_product(simd, cast(simd.add_u64s(input, bias)), factor.at(i), sum);
        }
    }
}

pub(super) struct RoundedProduct<'a> {
    pub(super) factor: &'a Factors,
    pub(super) input: &'a Buffer,
    pub(super) prefetch: &'a Prefetch,
    pub(super) out: &'a mut Buffer,
}

impl WithSimd for RoundedProduct<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (input, roots) = ((self.input, Order::Tiled), &PLAN.inverse_roots);
        let transform = Transform::begin(
            simd,
            input,
            self.factor,
            roots,
            Some(self.prefetch),
            self.out,
        );
        let untwist = Vectors::<S>::of(&UNTWIST_P);
        // Two loops are faster than one. Each instruction waits for the one before, and only
        // short rounds overlap enough to keep the multipliers busy.
        for j in 0..Transform::<S>::COLUMNS {
            for (i, y) in transform.column(j) {
                transform.data[i] = y;
            }
        }
        for i in 0..4 * Transform::<S>::COLUMNS {
            let minus_f = minus_fraction(simd, transform.data[i], untwist.at(i));
            transform.data[i] = rounded(simd, minus_f);
        }
    }
}

/// Puts ⌊x⌉_p in the low 40 bits, given −f for f = x·p/q mod 1.
///
/// The integer r nearest to f·q is congruent to x·p modulo q, and r − round(f)·q is the remainder
/// that rounding x·p/q drops. So ⌊x⌉_p = round(f) − r/q modulo p. Since q is odd, f lies at least
/// 2^−45 from a tie, which its error of 2^−49 cannot bridge.
#[inline(always)]
fn rounded<S: Simd>(simd: S, minus_f: S::f64s) -> S::f64s {
    const ONE_OVER_P: f64 = 1.0 / (1u64 << P_BITS) as f64;
    /// 1/q modulo p.
    const INVERSE: f64 = (1 + (1 << 14) + (1 << 28)) as f64;
    /// Doubles near this are the multiples of 1/p.
    const GRID: f64 = ROUNDER * ONE_OVER_P;

    let r = simd.negate_mul_add_f64s(minus_f, simd.splat_f64s(MODULUS), simd.splat_f64s(ROUNDER));
    // The product modulo p is the fraction that rounding a scaled product to an integer leaves.
    let scaled_inverse = simd.splat_f64s(1.0 + INVERSE * ONE_OVER_P);
    let whole = simd.mul_add_f64s(r, scaled_inverse, simd.splat_f64s(GRID));
    let minus_quotient = simd.negate_mul_add_f64s(r, scaled_inverse, whole);
    simd.negate_mul_add_f64s(minus_f, simd.splat_f64s(ONE_OVER_P), minus_quotient)
}
