//! The owner's verdict on its store: whether all is well, and if not, what to do.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Verdict {
    /// The worst among the concerns.
    pub health: Health,
    /// The worst first.
    pub concerns: Vec<Concern>,
}

/// From best to worst.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "snake_case")]
pub enum Health {
    #[default]
    Ok,
    /// The store serves, and an admin has something to do.
    NeedsAttention,
    /// Clients are refused.
    CannotServe,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Concern {
    /// A stable name, such as `objects_damaged`. Later releases add others.
    pub code: String,
    pub health: Health,
    /// What is wrong, in a sentence.
    pub problem: String,
    /// What to do about it.
    pub action: String,
}
