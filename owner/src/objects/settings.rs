//! Reads and changes the settings of buckets. No other call of [`Objects`] takes their names.

use std::sync::Arc;

use bytes::Bytes;
use keyroll_proto::limits::MAX_BUCKET_SETTINGS_LEN;

use super::{
    Objects,
    error::{Limit, ObjectError, Result},
    object::{Condition, Object},
    request::{Action, Request},
    stage::Staged,
};
use crate::{
    catalog::CatalogError,
    clock::Timestamp,
    records::{BucketSettings, Digests, settings_name},
};

/// Each further attempt means that another change of the settings came first.
const CHANGE_ATTEMPTS: u32 = 16;

fn settings_in(entry: Option<&Object>) -> Result<BucketSettings> {
    let read = |entry: &Object| BucketSettings::from_attributes(&entry.description.attributes);
    let settings = entry
        .map(read)
        .transpose()
        .map_err(CatalogError::unusable)?;
    Ok(settings.unwrap_or_default())
}

/// What leaves a bucket with `settings`. One with none has no entry.
fn action_for(settings: &BucketSettings) -> Result<Action> {
    let attributes = settings.to_attributes();
    match attributes.metadata.iter().map(|(_, json)| json.len()).sum() {
        0 => Ok(Action::Delete),
        1..=MAX_BUCKET_SETTINGS_LEN => Ok(Action::Put {
            staged: Staged::small(Bytes::new())?,
            attributes,
            digests: Digests::default(),
            parts: Vec::new(),
            completion: None,
        }),
        _ => Err(ObjectError::Invalid(
            Limit::Metadata,
            format!("a bucket's settings may have at most {MAX_BUCKET_SETTINGS_LEN} bytes"),
        )),
    }
}

impl Objects {
    pub fn settings(&self, bucket: &str) -> Result<BucketSettings> {
        settings_in(self.heads.stat(&settings_name(bucket))?.as_ref())
    }

    /// The buckets that have settings and whose names start with `prefix`, with the settings' dates.
    pub fn buckets_with_settings(&self, prefix: &str) -> Result<Vec<(String, Timestamp)>> {
        Ok(self
            .catalog
            .read(|view| view.buckets_with_settings(prefix))?)
    }

    /// Applies `edit` to the settings as they are at the moment of the change, if `allowed` holds
    /// then. They are written from the catalog's copy, so this also mends those in a damaged head.
    pub async fn change_settings(
        &self,
        bucket: &str,
        allowed: impl Fn() -> Result<()> + Clone + Send + Sync + 'static,
        edit: impl Fn(&mut BucketSettings),
    ) -> Result<()> {
        let name = settings_name(bucket);
        for _ in 0..CHANGE_ATTEMPTS {
            let before = self.heads.stat(&name)?;
            let mut settings = settings_in(before.as_ref())?;
            edit(&mut settings);
            let (seen, allowed) = (before.as_ref().map(Object::content_id), allowed.clone());
            let condition: Condition =
                Arc::new(move |now| match now.map(Object::content_id) == seen {
                    true => allowed(),
                    false => Err(ObjectError::Replaced),
                });
            let request = Request {
                name: name.clone(),
                condition,
                action: action_for(&settings)?,
            };
            match self.apply(Arc::new(request)).await {
                Err(ObjectError::Replaced) => {}
                result => return result.map(drop),
            }
        }
        Err(ObjectError::Replaced)
    }
}
