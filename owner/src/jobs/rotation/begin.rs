//! Step 2: gives the host the token, the bundle with both keys, and the owner's new identity.

use keyroll_proto::{host_api::Begin, owner_api::RotationStep};
use keyroll_runtime::crash;

use crate::{
    blocks::{Blocks, HostLink},
    jobs::{control::Control, error::Result},
    keys::SharedKeyring,
};

/// Has the host take blocks under the newest key, and lets the writes go on that wait for that.
pub async fn begin(blocks: &Blocks, keyring: &SharedKeyring, control: &Control) -> Result<()> {
    let host = blocks.link().ensure_keys_may_change().await?;
    control.enter(RotationStep::Begin);
    if host.key != keyring.get().keys.newest().name {
        send_token(blocks.link(), keyring).await?;
    }
    blocks.resume_writes();
    Ok(())
}

/// Each call makes a fresh token, which replaces any that the host has for this rotation.
pub async fn send_token(link: &HostLink, keyring: &SharedKeyring) -> Result<()> {
    let host = link.ensure_keys_may_change().await?;
    // After the host's revision was read, so that this bundle has all that the host's has.
    let keyring = &keyring.get();
    link.host().use_identities(&keyring.identities())?;
    let begin = Begin {
        token: keyring.keys.token()?,
        bundle: link.next_bundle(keyring, &host)?,
        owner: keyring.newest_identity().pin(),
        kit: keyring.newest_kit().pin,
    };
    link.host().begin(host.guard(), &begin).await?;
    crash::point("rotate.begun");
    Ok(())
}
