//! The ring Z_q\[X\]/(X^2048 + 1): its elements, in coefficient form and as spectra.
//!
//! Elements hold any representatives below 4q in size, and which ones depends on the vector path.
//! Whatever leaves the crate is first made canonical or rounded.

mod butterflies;
pub(crate) mod field;
mod float;
mod path;
mod plan;
mod portable;
mod prefetch;
#[cfg(test)]
mod tests;

use std::ops::{Deref, DerefMut};

use field::{Q, Q_BITS, canonical};
pub use path::VectorPath;
pub(crate) use prefetch::Prefetch;

/// The degree of the ring.
pub(crate) const N: usize = 2048;

/// Masks are rounded to p = 2^40.
pub(crate) const P_BITS: u32 = 40;

/// 2048 words, aligned for vectors and wiped on drop.
#[derive(Clone)]
pub(crate) struct Buffer(Box<Aligned>);

#[derive(Clone)]
#[repr(align(64))]
struct Aligned([i64; N]);

impl Buffer {
    pub(crate) fn zero() -> Self {
        Self(Box::new(Aligned([0; N])))
    }

    pub(crate) fn from_fn(mut value: impl FnMut(usize) -> i64) -> Self {
        let mut buffer = Self::zero();
        for (i, slot) in buffer.iter_mut().enumerate() {
            *slot = value(i);
        }
        buffer
    }
}

impl Deref for Buffer {
    type Target = [i64; N];

    #[inline(always)]
    fn deref(&self) -> &[i64; N] {
        &self.0.0
    }
}

impl DerefMut for Buffer {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [i64; N] {
        &mut self.0.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // Volatile writes, a word at a time, would cost a third of a transform.
        self.fill(0);
        zeroize::optimization_barrier(&**self);
    }
}

/// A ring element as its coefficients, lowest degree first.
#[derive(Clone)]
pub(crate) struct Poly(pub(crate) Buffer);

/// A ring element as its values: position 64t + 8m + l holds the one at ψ^(2(256m + 8t + l) + 1).
#[derive(Clone)]
pub(crate) struct Spectrum(pub(crate) Buffer);

impl Spectrum {
    /// Two values of 44 bits fill eleven bytes.
    pub(crate) const ENCODED_LEN: usize = N / 2 * 11;

    pub(crate) fn zero() -> Self {
        Self(Buffer::zero())
    }

    /// The constant polynomial, which has the same value everywhere.
    pub(crate) fn constant(value: i64) -> Self {
        Self(Buffer::from_fn(|_| value))
    }

    /// Adds `weight`·`other`, for |weight| ≤ 2^15.
    pub(crate) fn add_scaled(&mut self, path: VectorPath, weight: i64, other: &Self) {
        let (sum, other) = (&mut *self.0, &*other.0);
        path.run(
            #[inline(always)]
            move || {
                for (sum, &value) in sum.iter_mut().zip(other) {
                    *sum = canonical(*sum + weight * value);
                }
            },
        );
    }

    pub(crate) fn negated(&self) -> Self {
        Self(Buffer::from_fn(|i| -self.0[i]))
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        for &[a, b] in self.0.as_chunks().0 {
            let pair = canonical(a) as u128 | (canonical(b) as u128) << Q_BITS;
            out.extend_from_slice(&pair.to_le_bytes()[..11]);
        }
    }

    /// Reads `ENCODED_LEN` bytes, and refuses a value that is not below q.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut values = Buffer::zero();
        for (pair, bytes) in values
            .as_chunks_mut()
            .0
            .iter_mut()
            .zip(bytes.chunks_exact(11))
        {
            let mut wide = [0; 16];
            wide[..11].copy_from_slice(bytes);
            let wide = u128::from_le_bytes(wide);
            *pair = [wide as i64 & ((1 << Q_BITS) - 1), (wide >> Q_BITS) as i64];
        }
        let in_range = values.iter().fold(-1, |all, value| all & (value - Q)) < 0;
        in_range.then_some(Self(values))
    }
}

/// The number-theoretic transform, with the working space that it needs.
pub(crate) struct Ntt {
    path: VectorPath,
    scratch: Buffer,
}

impl Ntt {
    pub(crate) fn new(path: VectorPath) -> Self {
        Self {
            path,
            scratch: Buffer::zero(),
        }
    }

    pub(crate) fn forward(&mut self, Poly(mut data): Poly) -> Spectrum {
        if self.path.is_portable() {
            portable::forward(&mut data, &mut self.scratch);
        } else {
            self.path.vectorize(float::Forward {
                data: &mut data,
                scratch: &mut self.scratch,
            });
        }
        Spectrum(data)
    }

    /// Adds `factor`·`pair[i]` to `sums[i]`.
    pub(crate) fn mul_add_pair(
        &mut self,
        factor: &Poly,
        pair: [&Multiplier; 2],
        [first_sum, second_sum]: [&mut Spectrum; 2],
    ) {
        if let [Prepared::Float(_, first), Prepared::Float(_, second)] = pair.map(|m| &m.0) {
            self.path.vectorize(float::ForwardMulAdd {
                input: &factor.0,
                factors: [first, second],
                sums: [&mut first_sum.0, &mut second_sum.0],
                scratch: &mut self.scratch,
            });
        } else {
            let factor = self.forward(factor.clone());
            pair[0].mul_add(&factor, first_sum);
            pair[1].mul_add(&factor, second_sum);
        }
    }

    pub(crate) fn inverse(&mut self, Spectrum(mut data): Spectrum) -> Poly {
        if self.path.is_portable() {
            portable::inverse(&mut data, &mut self.scratch);
        } else {
            self.path.vectorize(float::Inverse {
                data: &mut data,
                scratch: &mut self.scratch,
            });
        }
        Poly(data)
    }
}

/// A ring element, prepared for multiplying many others.
pub(crate) struct Multiplier(Prepared);

enum Prepared {
    Float(VectorPath, butterflies::Factors),
    Portable(Buffer),
}

impl Multiplier {
    pub(crate) fn new(path: VectorPath, element: &Spectrum) -> Self {
        Self(if path.is_portable() {
            Prepared::Portable(element.0.clone())
        } else {
            Prepared::Float(path, butterflies::Factors::new(path, &element.0))
        })
    }

    /// Adds `self`·`other` to `sum`.
    pub(crate) fn mul_add(&self, other: &Spectrum, sum: &mut Spectrum) {
        match &self.0 {
            Prepared::Float(path, factor) => path.vectorize(float::MulAdd {
                factor,
                input: &other.0,
                sum: &mut sum.0,
            }),
            Prepared::Portable(factor) => portable::mul_add(factor, &other.0, &mut sum.0),
        }
    }

    /// Writes the coefficients of ⌊`self`·`other`⌉_p. Only their low 40 bits mean anything.
    pub(crate) fn rounded_product(&self, other: &Spectrum, prefetch: &Prefetch, out: &mut Buffer) {
        match &self.0 {
            Prepared::Float(path, factor) => path.vectorize(float::RoundedProduct {
                factor,
                input: &other.0,
                prefetch,
                out,
            }),
            Prepared::Portable(factor) => portable::rounded_product(factor, &other.0, out),
        }
    }
}
