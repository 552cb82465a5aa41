//! Frees old keys: rewrites the objects that only open under one, and discards those given up.

use keyroll_proto::ids::BlockKind;

use super::waiting::leave_for_next_time;
use crate::{
    blocks::Allowance,
    catalog::Holder,
    jobs::{
        context::Jobs,
        error::Result,
        reclaim::{Scope, reclaim},
        scrub,
    },
    objects::{ObjectError, same_record},
    records::Fault,
};

/// Reads again what an admin has given up. What is mended is saved, and what is not may be discarded.
pub async fn confirm_losses(jobs: &Jobs, allowance: Allowance) -> Result<()> {
    if !jobs.catalog.read(|view| view.has_given_up())? {
        return Ok(());
    }
    let reclaimed = reclaim(jobs, Scope::Lost, allowance).await?;
    if !reclaimed.in_doubt {
        reclaimed
            .given_up
            .into_iter()
            .for_each(|holder| jobs.control.set_confirmed_lost(holder, true));
    }
    scrub::confirm_given_up(jobs, allowance).await
}

pub async fn salvage(jobs: &Jobs) -> Result<()> {
    confirm_losses(jobs, Allowance::Recheck).await?;
    scrub::recheck_damaged(jobs, Allowance::Rotation, false).await?;
    let mut last = None;
    while let Some(holder) = jobs.catalog.read(|view| view.next_damaged(last))? {
        last = Some(holder);
        match jobs.catalog.read(|view| view.fault_of(holder))? {
            None => rewrite_stranded(jobs, holder).await?,
            Some(_) if jobs.control.is_confirmed_lost(holder) => {
                save_or_discard(jobs, holder).await?
            }
            Some(_) => {}
        }
    }
    Ok(())
}

async fn rewrite_stranded(jobs: &Jobs, holder: Holder) -> Result<()> {
    let (name, has_head) = jobs.catalog.read(|view| {
        let (mut has_head, mut has_data) = (false, false);
        for mark in view.damage_marks(holder)? {
            let is_head = mark?.0.kind == BlockKind::Head;
            (has_head, has_data) = (has_head || is_head, has_data || !is_head);
        }
        Ok((
            view.name_of(holder.as_content())?.filter(|_| has_data),
            has_head,
        ))
    })?;
    if let Some(name) = name {
        leave_for_next_time(jobs.objects.rewrite(&name).await)?;
    }
    if has_head {
        leave_for_next_time(jobs.objects.repack(vec![holder.as_head()]).await.map(drop))?;
    }
    Ok(())
}

/// An object whose damage is in its head or index alone is saved, even though it was given up.
async fn save_or_discard(jobs: &Jobs, holder: Holder) -> Result<()> {
    let epoch = jobs.keyring.get().newest_epoch();
    if !jobs
        .catalog
        .read(|view| view.members(holder.as_head()))?
        .is_empty()
    {
        // The cache of packs may still have what the host has lost.
        leave_for_next_time(jobs.objects.repack(vec![holder.as_head()]).await.map(drop))?;
    }
    let mut lost = Vec::new();
    for (name, record, fault) in jobs.catalog.read(|view| view.damaged_by(holder))? {
        let saved = match record.blocks > 0 && record.head.is_some() {
            true => jobs.objects.rewrite(&name).await,
            false => Err(ObjectError::Damaged {
                object: name.clone(),
                fault,
            }),
        };
        match saved {
            Err(ObjectError::Damaged { fault, .. }) if fault != Fault::Unreadable => {
                lost.push((name, same_record(&record)))
            }
            saved => drop(leave_for_next_time(saved)?),
        }
    }
    let names: Vec<_> = lost.iter().map(|(name, _)| name.clone()).collect();
    for (name, deleted) in names.into_iter().zip(jobs.objects.delete_all(lost).await) {
        match deleted {
            Ok(_) => jobs.control.note_discarded(epoch, name),
            Err(ObjectError::Replaced) => {}
            Err(error) => return Err(error.into()),
        }
    }
    Ok(())
}
