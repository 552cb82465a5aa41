//! What the kit alone can see of a store. None of this changes anything.

use keyroll_proto::{
    host_api::StoreInfo,
    ids::BlockKind,
    limits::{MAX_BLOCK_LEN, VERIFY_SAMPLE},
    problem::Code,
};
use serde::Serialize;

use super::credentials::CredentialList;
use crate::{
    blocks::{bytes_of, cipher},
    directory,
    host::{Host, HttpHost},
    jobs::error::{JobError, Result},
    keys::{
        Kit,
        bundle::{self, Bundle},
    },
    records::Fault,
};

/// The store that a host keeps, as its bundle describes it.
#[derive(Debug)]
pub struct StoreFound {
    pub store: String,
    pub epoch: u64,
    pub sealed_at: String,
    pub rotation_pending: bool,
    /// A bundle from before format 3 has none.
    pub credentials: Option<CredentialList>,
}

#[derive(Debug, Serialize)]
pub struct KitReport {
    pub epoch: u64,
    pub sealed_at: String,
    pub rotation_pending: bool,
    pub heads_opened: u64,
}

pub(super) fn connect(url: &str, kit: &Kit) -> Result<HttpHost> {
    let url = &directory::parse_host_url(url)?;
    let (identity, trust) = kit.connect_options();
    Ok(HttpHost::for_kit(url, identity, &trust)?)
}

/// The host's state and its bundle, read again if a running owner changed keys in between.
pub(super) async fn fetch_keys(host: &HttpHost, kit: &Kit) -> Result<(StoreInfo, Bundle)> {
    for _ in 0..3 {
        let info = host.info().await?;
        let bundle = bundle::open(&host.bundle().await?, kit)?;
        if (bundle.keys.spec().id, bundle.keys.newest().name) == (info.spec.id, info.key) {
            return Ok((info, bundle));
        }
    }
    Err(JobError::host_fault(
        "its key bundle does not hold its current key",
    ))
}

/// Opens the host's bundle with `kit`, and with its keys a few heads.
pub async fn check_kit(kit: &Kit, host_url: &str) -> Result<KitReport> {
    let host = connect(host_url, kit)?;
    let (
        _,
        Bundle {
            sealed_at, keys, ..
        },
    ) = fetch_keys(&host, kit).await?;
    let (mut heads_opened, mut heads_damaged) = (0, 0);
    for state in host
        .list(None, VERIFY_SAMPLE)
        .await?
        .iter()
        .filter(|state| state.name.kind == BlockKind::Head)
    {
        let fetched = bytes_of(host.fetch(state.name, MAX_BLOCK_LEN).await?);
        let checked = fetched
            .as_deref()
            .map_err(|fault| *fault)
            .and_then(|bytes| cipher::check(bytes, keys.spec().scheme(), state.name));
        let keyed = checked.and_then(|block| {
            let (key, root) = cipher::keys_for(&keys, &block)?;
            Ok((block, key, root))
        });
        match keyed {
            // No budget counts this failure, so it is the last.
            Ok((block, key, root)) if cipher::open(key, root, keys.spec().id, &block).is_none() => {
                return Err(heads_do_not_open());
            }
            Ok(_) => heads_opened += 1,
            // A running owner has deleted it since the listing.
            Err(Fault::Missing) if host.locate(&[state.name]).await? == [None] => {}
            Err(_) => heads_damaged += 1,
        }
    }
    if heads_opened == 0 && heads_damaged > 0 {
        return Err(heads_do_not_open());
    }
    Ok(KitReport {
        epoch: keys.current().name.epoch,
        sealed_at: sealed_at.rfc3339(),
        rotation_pending: keys.is_rotating(),
        heads_opened,
    })
}

fn heads_do_not_open() -> JobError {
    JobError::refused(
        Code::Damaged,
        "the kit opens the keys, but blocks on the host do not open with them: run `keyroll verify --all`",
    )
}

/// What a recovery from this host would start from.
pub async fn find_store(kit: &Kit, host_url: &str) -> Result<StoreFound> {
    let (info, bundle) = fetch_keys(&connect(host_url, kit)?, kit).await?;
    Ok(StoreFound {
        store: info.spec.id.to_string(),
        epoch: bundle.keys.current().name.epoch,
        sealed_at: bundle.sealed_at.rfc3339(),
        rotation_pending: bundle.keys.is_rotating(),
        credentials: bundle.credentials.as_ref().map(CredentialList::of),
    })
}
