//! The proof that a rotation may end, and that the old epoch's shared files may go.

use std::ops::Range;

use super::{
    judge::{Site, Survey},
    walk::Surveyed,
};
use crate::store::disk::{
    base::Proof,
    epochs::{Epoch, View},
    shared::DiskStore,
};
use crate::{store::Result, sync::lock};

/// Shows that each body in the old epoch's inline files has a record in the new epoch, or a
/// recorded delete. Only [`prove_swept`] makes one.
pub struct Swept {
    pub epoch: u64,
    surveyed: Surveyed,
}

impl Proof for Swept {}

impl Swept {
    /// The stretches of `span` that the survey could not vouch for, if it saw that file at all.
    pub fn doubts_in(&self, span: &Range<u64>) -> Option<Vec<Range<u64>>> {
        let Surveyed { spans, doubts, .. } = &self.surveyed;
        let within = doubts.iter().filter(|doubt| span.contains(&doubt.start));
        spans.contains(span).then(|| within.cloned().collect())
    }

    /// Whether the same holds for all of the old epoch's database of bodies.
    pub fn covers_values(&self) -> bool {
        !self.surveyed.keeps_values
    }
}

/// Looks at the old epoch's folder as well as at its records, which may have lost a block.
pub fn prove_swept(store: &DiskStore, view: &View, old: &Epoch) -> Result<Swept> {
    if lock(&store.live).tally.unswept.count.blocks > 0 {
        // Spares a survey that could not succeed.
        view.require_swept()?;
    }
    store.require_no_backup()?;
    let mut survey = Survey::new(store, view);
    let surveyed = (survey.files(&view.quarantine, Site::Quarantine))
        .and_then(|()| survey.epoch(old, true, 0));
    survey.recount()?;
    view.current.database.sync()?;
    let (epoch, surveyed) = (view.state.key.epoch - 1, surveyed?);
    view.require_swept()?;
    Ok(Swept { epoch, surveyed })
}
