//! What a host knows of its store besides the blocks, and the rules by which that changes.
//!
//! The rules are pure, so an engine can apply them under a lock or in a conditional write.

use keyroll_proto::{
    bundle::SealedBundle,
    codec::FormatError,
    host_api::{Begin, Claim, Finish, Genesis, Guard},
    ids::{KeyRef, Pin, StoreId, StoreSpec, Suite, Term},
    problem::{Code, Problem},
    token::{EncodedToken, TokenDigest, TokenHeader},
};

#[derive(Clone)]
pub struct State {
    pub spec: StoreSpec,
    /// The key for new blocks: during a rotation, the new one.
    pub key: KeyRef,
    pub owner: Pin,
    pub kit: Pin,
    pub bundle: SealedBundle,
    pub bundle_revision: u64,
    pub rotation: Option<Rotation>,
    /// That of the one owner process that may change the store. `None` until the first claim.
    pub term: Option<Term>,
}

#[derive(Clone)]
pub struct Rotation {
    pub from: KeyRef,
    /// The old key's suite, which is an older one in a rotation that upgrades the store.
    pub from_suite: Suite,
    pub token: EncodedToken,
    pub digest: TokenDigest,
    /// This very token has passed its trial.
    pub approved: bool,
}

impl Rotation {
    /// An approval counts only for the token that earned it.
    pub fn new(
        from: KeyRef,
        from_suite: Suite,
        token: EncodedToken,
        approved: Option<TokenDigest>,
    ) -> Self {
        let digest = token.digest();
        Self {
            from,
            from_suite,
            token,
            digest,
            approved: approved == Some(digest),
        }
    }

    pub fn approval(&self) -> Option<TokenDigest> {
        self.approved.then_some(self.digest)
    }
}

impl State {
    pub fn new(genesis: &Genesis) -> Result<Self, FormatError> {
        let (bundle, _) = genesis.bundle.decode()?;
        if (bundle.store, bundle.key) != (genesis.spec.id, genesis.key) {
            return Err(FormatError::malformed(
                "key bundle",
                "it names another store or key",
            ));
        }
        Ok(Self {
            spec: genesis.spec,
            key: genesis.key,
            owner: genesis.owner,
            kit: genesis.kit,
            bundle: genesis.bundle.clone(),
            bundle_revision: bundle.revision,
            rotation: None,
            term: None,
        })
    }

    /// Bytes by which each block grows in the sweep under way, or else may grow in the next one.
    pub fn growth_in_sweep(&self) -> u64 {
        let scheme = self.spec.scheme();
        let (from, to) = match &self.rotation {
            Some(rotation) => (rotation.from_suite.0, scheme),
            None => (scheme, scheme.latest()),
        };
        to.ciphertext_len(0).saturating_sub(from.ciphertext_len(0)) as u64
    }

    pub fn knows(&self, caller: Pin) -> bool {
        caller == self.owner || caller == self.kit
    }

    pub fn admit(&self, caller: Pin) -> Result<(), Problem> {
        if self.knows(caller) {
            return Ok(());
        }
        Err(Problem::new(
            Code::Forbidden,
            "this identity is neither the store's owner nor its recovery kit: a rotation or a \
             recovery has replaced it",
        ))
    }

    /// The kit is no copy of the owner, so it needs no term.
    pub fn require_term(&self, caller: Pin, term: Option<Term>) -> Result<(), Problem> {
        match term {
            _ if term == self.term => Ok(()),
            None if caller == self.kit => Ok(()),
            None => Err(outdated(
                "an owner of a newer release has claimed this store: use that owner",
            )),
            Some(_) => Err(outdated(
                "the store is in another term: a copy of this owner has claimed it, or the host \
                 has been restored",
            )),
        }
    }

    /// Whether a store at `sequence` is still as the claimant has read it, or is the claimant's.
    pub fn admit_claim(&self, claim: &Claim, read: Guard, sequence: u64) -> Result<(), Problem> {
        if claim.sequence <= read.seen {
            let detail = "a claim must raise the sequence number";
            return Err(Problem::new(Code::BadRequest, detail));
        }
        let is_unchanged = (self.term, sequence, self.bundle_revision)
            == (read.term, read.seen, claim.bundle_revision);
        match is_unchanged || self.term == Some(claim.term) {
            true => Ok(()),
            false => Err(outdated(
                "the store has changed since the claimant read it: read it again",
            )),
        }
    }

    pub fn require_key(&self, what: &str, key: KeyRef) -> Result<(), Problem> {
        if key == self.key {
            return Ok(());
        }
        Err(Problem::new(
            Code::WrongKey,
            format!(
                "{what} names key {} of epoch {}, and the store is at key {} of epoch {}",
                key.id, key.epoch, self.key.id, self.key.epoch
            ),
        ))
    }

    /// Each key belongs to one parameter set.
    pub fn require_suite(&self, what: &str, suite: Suite) -> Result<(), Problem> {
        if suite == self.spec.suite {
            return Ok(());
        }
        Err(Problem::new(
            Code::WrongKey,
            format!(
                "{what} is of parameter set {}, and the store's key is of set {}",
                suite.0.parameter_set(),
                self.spec.scheme().parameter_set()
            ),
        ))
    }

    /// The rotation under way, if `token` is its token.
    pub fn rotation_with(&self, token: TokenDigest) -> Result<&Rotation, Problem> {
        match &self.rotation {
            Some(rotation) if rotation.digest == token => Ok(rotation),
            Some(_) => Err(conflict(
                "the host holds another token, or a damaged one: hand the token over again",
            )),
            None => Err(conflict("no rotation is under way: begin one first")),
        }
    }

    pub fn with_bundle(mut self, bundle: &SealedBundle) -> Result<Self, Problem> {
        let (header, _) = bundle
            .decode()
            .map_err(|error| Problem::new(Code::BadRequest, error))?;
        self.require_store("the bundle", header.store)?;
        self.require_key("the bundle", header.key)?;
        if *bundle != self.bundle && header.revision <= self.bundle_revision {
            return Err(conflict(format!(
                "the bundle is of revision {}, and the host already has revision {}",
                header.revision, self.bundle_revision
            )));
        }
        // A copy, so that the state does not keep alive the request, and the token in it.
        self.bundle = SealedBundle(bundle.0.to_vec().into());
        self.bundle_revision = header.revision;
        Ok(self)
    }

    pub fn with_owner(mut self, caller: Pin, owner: Pin) -> Result<Self, Problem> {
        if caller != self.kit {
            return Err(Problem::new(
                Code::Forbidden,
                "only the recovery kit may name a new owner",
            ));
        }
        self.owner = owner;
        Ok(self)
    }

    /// `token` is the header of `begin`'s token, which has been decoded whole.
    pub fn begun(mut self, begin: &Begin, token: &TokenHeader) -> Result<Self, Problem> {
        self.require_store("the token", token.store)?;
        let (from_suite, approved) = match &self.rotation {
            Some(rotation) if (rotation.from, self.key) == (token.from, token.to) => {
                self.require_suite("the token", token.suite)?;
                (rotation.from_suite, rotation.approval())
            }
            under_way => {
                self.require_key("the token", token.from)?;
                if under_way.is_some() {
                    return Err(conflict(format!(
                        "the rotation to epoch {} is still under way: finish it first",
                        self.key.epoch
                    )));
                }
                if token.suite.0.parameter_set() < self.spec.scheme().parameter_set() {
                    return Err(conflict(
                        "the token leads to an older parameter set than the store's: upgrade the \
                         owner, and rotate again",
                    ));
                }
                (self.spec.suite, None)
            }
        };
        self.rotation = Some(Rotation::new(
            token.from,
            from_suite,
            begin.token.clone(),
            approved,
        ));
        self.key = token.to;
        self.spec.suite = token.suite;
        self.owner = begin.owner;
        self.kit = begin.kit;
        self.with_bundle(&begin.bundle)
    }

    pub fn approved(mut self, token: TokenDigest) -> Result<Self, Problem> {
        self.rotation = Some(Rotation {
            approved: true,
            ..self.rotation_with(token)?.clone()
        });
        Ok(self)
    }

    /// The engine adds its own condition: that no block is left to sweep.
    pub fn finished(mut self, finish: &Finish) -> Result<Self, Problem> {
        self.require_key("the request to finish", finish.key)?;
        match self.rotation.take() {
            Some(rotation) if !rotation.approved => Err(conflict(
                "the token has not passed a trial: try it and sweep before finishing",
            )),
            _ => self.with_bundle(&finish.bundle),
        }
    }

    fn require_store(&self, what: &str, store: StoreId) -> Result<(), Problem> {
        if store == self.spec.id {
            return Ok(());
        }
        Err(conflict(format!(
            "{what} belongs to store {store}, and this host keeps store {}",
            self.spec.id
        )))
    }
}

fn outdated(detail: &str) -> Problem {
    Problem::new(Code::OutdatedOwner, detail)
}

fn conflict(detail: impl std::fmt::Display) -> Problem {
    Problem::new(Code::Conflict, detail)
}
