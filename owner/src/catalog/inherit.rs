//! Starts the counters of a recovered catalog where those of earlier ones stood.

use keyroll_proto::ids::KeyId;

use super::{database::Catalog, error::Result, schema::Fingerprint};
use crate::clock::ProvenTime;

/// The failures to open that a host has been shown.
#[derive(Default)]
pub struct FailureCounts {
    /// Of several counts for one key, the highest holds.
    pub by_key: Vec<(KeyId, u32)>,
    pub lifetime: u32,
    ciphertexts: Vec<Fingerprint>,
}

impl Catalog {
    pub fn failure_counts(&self) -> Result<FailureCounts> {
        self.read(|view| {
            Ok(FailureCounts {
                by_key: view.failures()?.into_iter().collect(),
                lifetime: view.counters()?.lifetime_failures,
                ciphertexts: view.failed_ciphertexts()?,
            })
        })
    }

    /// `ceiling` is an admin's on lifetime failures, or 0. `sequence` is the host's number.
    pub async fn inherit(
        &self,
        failures: FailureCounts,
        ceiling: u32,
        sequence: u64,
        time: ProvenTime,
    ) -> Result<()> {
        let inherited = self.write(move |change| {
            change.inherit_failures(failures.by_key, &failures.ciphertexts)?;
            change.update_counters(|it| {
                (it.lifetime_failures, it.allowed_failures) = (failures.lifetime, ceiling)
            })?;
            change.advance_sequence(sequence)?;
            change.save_proven_time(time)
        });
        inherited.await
    }
}
