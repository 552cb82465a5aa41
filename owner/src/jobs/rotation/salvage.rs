//! Frees old keys: rewrites the objects that only open under one, and discards those given up.

use super::waiting::leave_for_next_time;
use crate::{
    blocks::{Allowance, Blocks, Holder},
    jobs::{control::Control, error::Result},
    objects::{ObjectError, Objects, Scope},
    records::{Fault, bucket_of_settings},
};

/// Reads again what an admin has given up. What has healed is saved, and the rest may be discarded.
pub async fn confirm_losses(
    blocks: &Blocks,
    objects: &Objects,
    control: &Control,
    allowance: Allowance,
) -> Result<()> {
    if !blocks.has_given_up()? {
        return Ok(());
    }
    let set_lost = |holder, is_lost| control.set_confirmed_lost(holder, is_lost);
    let reclaimed = objects.reclaim(Scope::Lost, allowance).await?;
    if !reclaimed.in_doubt {
        (reclaimed.given_up.into_iter()).for_each(|holder| set_lost(holder, true));
    }
    Ok(blocks.confirm_given_up(allowance, set_lost).await?)
}

/// The step of the rotation to `epoch`.
pub async fn salvage(
    blocks: &Blocks,
    objects: &Objects,
    control: &Control,
    epoch: u64,
) -> Result<()> {
    confirm_losses(blocks, objects, control, Allowance::Recheck).await?;
    blocks.recheck_damaged(Allowance::Rotation, false).await?;
    objects.rewrite_reopened().await;
    let mut last = None;
    while let Some(holder) = objects.next_damaged(last)? {
        last = Some(holder);
        if objects.is_only_stranded(holder)? {
            leave_for_next_time(objects.rewrite_marked(holder).await)?;
            continue;
        }
        leave_for_next_time(objects.save_settings(holder).await)?;
        if control.is_confirmed_lost(holder) {
            save_or_discard(objects, holder, |name| control.note_discarded(epoch, name)).await?;
        }
    }
    Ok(())
}

/// An object whose damage is in its head or index alone is saved, even though it was given up.
async fn save_or_discard(
    objects: &Objects,
    holder: Holder,
    on_discarded: impl Fn(String),
) -> Result<()> {
    let heads = vec![holder.as_head()];
    if objects.count_in(&heads)? > 0 {
        // The cache of packs may still have what the host has lost.
        leave_for_next_time(objects.repack(heads).await.map(drop))?;
    }
    let mut lost = Vec::new();
    for damaged in objects.damaged_by(holder)? {
        match objects.save(&damaged).await {
            // A bucket's settings are never lost: the next rotation tries again to save them.
            _ if bucket_of_settings(&damaged.name).is_some() => {}
            Err(ObjectError::Damaged { fault, .. }) if fault != Fault::Unreadable => {
                lost.push((damaged.name.clone(), damaged.unchanged()))
            }
            saved => drop(leave_for_next_time(saved)?),
        }
    }
    let names: Vec<_> = lost.iter().map(|(name, _)| name.clone()).collect();
    for (name, deleted) in names.into_iter().zip(objects.delete_all(lost).await) {
        match deleted {
            Ok(_) => on_discarded(name),
            Err(ObjectError::Replaced) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
