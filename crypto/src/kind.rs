//! The names of the schemes and of their parameter sets.

use std::fmt;

use crate::PARAMETER_SET;

/// The scheme of a store, with its parameter set. Both sets of `one-way` print as `one-way`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SchemeKind {
    /// `one-way` with parameter set 1, and a 12 KiB capsule. A token cannot undo its update, but a
    /// later key and the store give away earlier keys. New stores should use [`Self::OneWay2`].
    OneWay,
    /// No capsule, but a token undoes its update, and with the old key it gives the new one.
    Compact,
    /// `one-way` with parameter set 2, and a 16 KiB capsule whose noise is flooded so as to hide
    /// earlier keys.
    OneWay2,
}

impl SchemeKind {
    /// The number by which stored data names the moduli and distributions.
    pub const fn parameter_set(self) -> u8 {
        match self {
            Self::OneWay | Self::Compact => PARAMETER_SET,
            Self::OneWay2 => 2,
        }
    }

    /// The same scheme with its newest parameter set, which is the one for a new key.
    pub const fn latest(self) -> Self {
        match self {
            Self::OneWay | Self::OneWay2 => Self::OneWay2,
            Self::Compact => Self::Compact,
        }
    }
}

impl fmt::Display for SchemeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::OneWay | Self::OneWay2 => "one-way",
            Self::Compact => "compact",
        })
    }
}
