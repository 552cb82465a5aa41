//! Reads a listing a few lines at a time, so that the metadata of a whole page is never in memory.

use std::iter;

use keyroll_proto::limits::{MAX_PAGE_BYTES, MAX_PAGE_LEN};

use crate::objects::{Listed, Object, ObjectError, Objects};

const LINES_AT_ONCE: usize = 128;

/// The bytes to reserve for a page of `limit` lines.
pub fn page_bytes(limit: usize) -> usize {
    limit.min(MAX_PAGE_LEN) * (MAX_PAGE_BYTES / MAX_PAGE_LEN)
}

/// The same lines as [`Objects::list`].
pub fn lines(
    objects: &Objects,
    prefix: &str,
    delimiter: &str,
    mut after: Option<String>,
    mut limit: usize,
) -> impl Iterator<Item = Result<Listed<Object>, ObjectError>> {
    let mut lines = Vec::new().into_iter();
    iter::from_fn(move || {
        if lines.len() == 0 && limit > 0 {
            let wanted = limit.min(LINES_AT_ONCE);
            let found = match objects.list(prefix, delimiter, after.as_deref(), wanted) {
                Ok(found) => found,
                Err(error) => return Some(Err(error)),
            };
            limit = if found.len() < wanted {
                0
            } else {
                limit - wanted
            };
            after = found.last().map(|line| line.name().to_owned());
            lines = found.into_iter();
        }
        lines.next().map(Ok)
    })
}
