//! The PRFs of Sehrawat and Desmedt, "Bi-Homomorphic Lattice-Based PRFs and Unidirectional
//! Updatable Encryption" (CANS 2019), in corrected form.
//!
//! | in the paper | here |
//! |---|---|
//! | ⌊·⌉_p | [`Matrix::round`] |
//! | **G**, **G**⁻¹ | [`Gadget`] |
//! | T, e(T), s(T), the bound on q | [`Tree`] |
//! | {0, 1}\*, {0, 1, 0̄}\*, ⊕̄ | [`Bits`], [`Symbols`], [`Bits::almost_xor`] |
//! | Banerjee and Peikert's H | [`banerjee_peikert`] |
//! | F and F′ | [`BiHomomorphicPrf`], in [`matrix_form`] and in the [`ring`] |
//! | left and right constrained PRFs | [`constrained`] |
//!
//! `docs/design/paper.md` says what was corrected, and why.

pub mod banerjee_peikert;
pub mod constrained;
mod error;
mod gadget;
mod matrix;
pub mod matrix_form;
mod modulus;
mod params;
pub mod ring;
mod strings;
mod tree;
mod tree_product;

pub use error::PrfError;
pub use gadget::Gadget;
pub use matrix::Matrix;
pub use params::Params;
pub use strings::{Bits, Symbol, Symbols};
pub use tree::Tree;

use crate::Randomness;

/// A pair F, F′ that is homomorphic in its key and in the right half of its input (HVL-KIH):
///
/// ```text
/// F′_(k1 + k2)(i, x ⊕̄ y) = F_k1(i‖x) + F_k2(i‖y) + E,    ‖E‖∞ ≤ 1
/// ```
///
/// **It is pseudorandom across left halves only.** One output gives the same key's output at every
/// other right half to someone with no key. That is so for any pair with this homomorphism.
pub trait BiHomomorphicPrf {
    /// An element of the group of keys.
    type Key;

    /// The number of symbols in each half of an input.
    fn half_len(&self) -> usize;

    /// A uniform key.
    fn key(&self, rng: &mut Randomness) -> Self::Key;

    /// The neutral key, which everybody knows.
    fn zero_key(&self) -> Self::Key;

    /// The sum of two keys.
    fn add_keys(&self, a: &Self::Key, b: &Self::Key) -> Result<Self::Key, PrfError>;

    /// F_key(left‖right).
    fn f(&self, key: &Self::Key, left: &Bits, right: &Bits) -> Result<Matrix, PrfError>;

    /// F′_key(left, right).
    fn f_prime(&self, key: &Self::Key, left: &Bits, right: &Symbols) -> Result<Matrix, PrfError>;
}
