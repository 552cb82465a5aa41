//! Gives a running store back the objects whose heads or indexes can be read again.
//!
//! Each head is adopted in one transaction, so that its blocks are never left without a name.

use std::collections::BTreeSet;

use keyroll_proto::{
    host_api::BlockState,
    ids::{BlockKind, BlockName},
    problem::Code,
};
use tokio::sync::oneshot;

use super::{
    extents::{Extent, Extents, record_extents},
    head::{FoundHead, LOST_AND_FOUND, Precedence, open_head},
};
use crate::{
    blocks::{
        Allowance, Reading, Retry,
        scrub::{DamageMarks, Listing},
    },
    catalog::{CatalogError, Change, Holder},
    failure::Failure,
    objects::{Objects, error::Result},
    records::{Content, ContentId, Entry, Fault},
};

/// Which entries are wanted from the heads that the catalog does not know.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Those whose blocks lie in `lost+found`.
    Lost,
    /// Also any for the name of a damaged object. An admin has given up the others.
    Damaged,
}

#[derive(Default)]
pub struct Reclaimed {
    pub objects: u64,
    /// Some head or index could not be looked at, so what is left unclaimed may still be needed.
    pub in_doubt: bool,
    /// The holders of unclaimed blocks that an admin has given up.
    pub given_up: BTreeSet<Holder>,
}

struct Reclaimer<'a> {
    objects: &'a Objects,
    allowance: Allowance,
    result: Reclaimed,
}

impl Objects {
    /// Adopts the heads and indexes that can be read again, and that `scope` wants.
    pub async fn reclaim(&self, scope: Scope, allowance: Allowance) -> Result<Reclaimed> {
        let mut this = Reclaimer {
            objects: self,
            allowance,
            result: Reclaimed::default(),
        };
        let (mut marks, mut relisted) = (DamageMarks::default(), None);
        let lost = self
            .catalog
            .read(|view| view.first_lost_object(LOST_AND_FOUND))?;
        let mut wants_unknown = lost.is_some();
        while let Some(page) = marks.next(&self.blocks)? {
            wants_unknown |= scope == Scope::Damaged;
            for (holder, name, damage) in page {
                if damage.fault != Fault::Unclaimed {
                    continue;
                }
                wants_unknown = true;
                if damage.given_up {
                    this.result.given_up.insert(holder);
                }
                let lost = self.catalog.read(|view| view.lost_object(holder))?;
                let tried = match (name.kind, lost) {
                    (BlockKind::Head, Some(_)) => this.adopt_lost(name).await,
                    (BlockKind::Data, None) if relisted.replace(holder) != Some(holder) => {
                        this.list_again(holder.as_content()).await
                    }
                    _ => Ok(()),
                };
                this.allow_for_budget(tried)?;
            }
        }
        let mut listing = Listing::start(&self.blocks);
        while wants_unknown && let Some(unknown) = listing.next_unknown(BlockKind::Head).await? {
            listing.count_strays(unknown.len())?;
            for state in unknown {
                let tried = this.adopt(state, Some(scope)).await;
                this.allow_for_budget(tried)?;
            }
        }
        Ok(this.result)
    }
}

impl Reclaimer<'_> {
    fn allow_for_budget(&mut self, tried: Result<()>) -> Result<()> {
        match tried {
            Err(error) if error.code() == Code::Tampering => self.result.in_doubt = true,
            tried => tried?,
        }
        Ok(())
    }

    async fn adopt_lost(&mut self, name: BlockName) -> Result<()> {
        let states = self
            .objects
            .blocks
            .locate(&[name], Retry::UntilTimeout)
            .await?;
        match states.as_deref() {
            Some([Some(state)]) => return self.adopt(*state, None).await,
            Some(_) => {}
            None => self.result.in_doubt = true,
        }
        Ok(())
    }

    /// Adopts the entries of a head that are in `scope`, or all if there is none.
    async fn adopt(&mut self, state: BlockState, scope: Option<Scope>) -> Result<()> {
        let objects = self.objects;
        // The keys that open it must stay until the catalog says that they are needed.
        let _keys = objects.keyring.lock_key_changes().await;
        let (mut head, entries) = match open_head(objects, state, self.allowance).await? {
            Reading::Sound(found) => found,
            // Its file may not have been put back yet, or its keys may be in the host's bundle alone.
            Reading::Absent | Reading::Damaged(Fault::Outdated)
                if scope == Some(Scope::Damaged) =>
            {
                self.result.in_doubt = true;
                return Ok(());
            }
            Reading::Damaged(_) | Reading::Absent => return Ok(()),
            Reading::Unreadable => {
                self.result.in_doubt = true;
                return Ok(());
            }
        };
        let mut contents = Vec::new();
        for entry in entries {
            if scope.map_or(Ok(true), |scope| is_wanted(objects, &entry, scope))? {
                let extents = self.list(&entry.content).await?;
                head.want(&objects.keyring.get().keys, &entry, extents.len() as u64);
                contents.push((entry.content_id, extents));
            }
        }
        if contents.is_empty() {
            return Ok(());
        }
        let current = objects.keyring.get().epoch();
        self.result.objects += self
            .commit(move |change| enter(change, head, contents, current))
            .await?;
        Ok(())
    }

    /// Tries the indexes of a version again, for a recovery that could not open one of them.
    async fn list_again(&mut self, content_id: ContentId) -> Result<()> {
        let objects = self.objects;
        let _keys = objects.keyring.lock_key_changes().await;
        let found = objects.catalog.read(|view| {
            let object = view
                .name_of(content_id)?
                .map(|name| view.object(&name))
                .transpose()?;
            Ok(object.flatten().and_then(|object| object.head_name()))
        })?;
        let Some(head) = found else { return Ok(()) };
        let state = BlockState {
            name: head,
            epoch: 0,
            age: 0,
            stored_len: 0,
            quarantined: false,
        };
        let entries = match open_head(objects, state, self.allowance).await?.sound() {
            Ok((_, entries)) => entries,
            Err(fault) => {
                self.result.in_doubt |= fault == Fault::Unreadable;
                return Ok(());
            }
        };
        let Some(entry) = entries.iter().find(|entry| entry.content_id == content_id) else {
            return Ok(());
        };
        let (extents, current) = (
            self.list(&entry.content).await?,
            objects.keyring.get().epoch(),
        );
        let relist = move |change: &mut Change<'_>| {
            let Some(name) = change.name_of(content_id)? else {
                return Ok(0);
            };
            if !are_free(change, content_id, &extents)? {
                return Ok(0);
            }
            let count = extents.len() as u64;
            record_extents(change, content_id, extents, current)?;
            change.set_block_count(&name, count)?;
            Ok(u64::from(change.fault_of(content_id.into())?.is_none()))
        };
        self.result.objects += self.commit(relist).await?;
        Ok(())
    }

    async fn list(&mut self, content: &Content) -> Result<Vec<Extent>> {
        let (mut extents, mut all) = (
            Extents::of(&self.objects.blocks, content, self.allowance),
            Vec::new(),
        );
        while let Some(run) = extents.next().await? {
            all.extend(run);
        }
        self.result.in_doubt |= extents.gap == Some(Fault::Unreadable);
        Ok(all)
    }

    /// Makes a change to heads while no other is under way, and returns its count of objects.
    async fn commit(
        &self,
        change: impl FnOnce(&mut Change<'_>) -> Result<u64, CatalogError> + Send + 'static,
    ) -> Result<u64> {
        self.objects.blocks.link().ensure_current_owner().await?;
        let _guard = self.objects.committer.lock_heads().await;
        let (sender, count) = oneshot::channel();
        let written = self.objects.catalog.write(move |view| {
            sender.send(change(view)?).ok();
            Ok(())
        });
        written.await?;
        self.objects.blocks.wake_janitor();
        Ok(count.await.unwrap_or(0))
    }
}

fn is_wanted(objects: &Objects, entry: &Entry, scope: Scope) -> Result<bool> {
    Ok(objects.catalog.read(|view| {
        if let Content::Blocks(blocks) | Content::Indexes(blocks) = &entry.content {
            for block in blocks {
                if view.is_lost(block.name)? {
                    return Ok(true);
                }
            }
        }
        let fault = match view.object(&entry.name)? {
            Some(_) if scope != Scope::Damaged => None,
            Some(own) if own.content_id == entry.content_id => view.fault_in_head(&own)?,
            Some(other) => view.fault_in(&other)?,
            None => None,
        };
        Ok(fault.is_some())
    })?)
}

/// Whether no other version has any of these blocks, and none is about to be deleted.
fn are_free(
    change: &Change<'_>,
    content_id: ContentId,
    extents: &[Extent],
) -> Result<bool, CatalogError> {
    for Extent { block, .. } in extents {
        let is_taken = match change.block(block.name)? {
            Some(record) => record.holder != content_id.into() && !change.is_lost(block.name)?,
            None => change.knows(block.name)?,
        };
        if is_taken {
            return Ok(false);
        }
    }
    // The collector may have marked an unnamed version as dead already, unless it is held off
    // because the host has gone back. That version may then be the only sound one.
    Ok(!change.is_unnamed(content_id)? || change.sync_state()?.rollback.is_some())
}

/// Changes nothing if an admin has removed the head or its blocks meanwhile.
fn enter(
    change: &mut Change<'_>,
    head: FoundHead,
    contents: Vec<(ContentId, Vec<Extent>)>,
    current: u64,
) -> Result<u64, CatalogError> {
    let mut is_free = !change.knows(head.block.name)? || change.is_lost(head.block.name)?;
    for (content_id, extents) in &contents {
        is_free &= are_free(change, *content_id, extents)?;
    }
    if !is_free {
        return Ok(0);
    }
    for (content_id, extents) in contents {
        record_extents(change, content_id, extents, current)?;
    }
    Ok(head.adopt(change, Precedence::Incumbent, current)?.objects)
}
