//! The host's routes, and the check of the caller that precedes each of them.

mod blocks;
mod guard;
mod memory;
mod peers;
mod rotation;
mod store;

use std::sync::Arc;

use axum::{
    Router,
    extract::FromRequestParts,
    http::request::Parts,
    middleware::from_fn_with_state,
    routing::{get, post, put},
};
use keyroll_proto::{
    host_api::{self, Guard},
    ids::{BlockKind, Pin},
    problem::{Code, Problem},
};
use keyroll_runtime::http::{ApiError, Peer};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::memory::Pool;
use crate::{
    state::State,
    store::{Admit, Store, StoreError},
    sweep::Sweeper,
    sync::blocking,
};

/// Bytes of requests, and of replies, that are held at one time.
const REQUEST_MEMORY: usize = 48 << 20;
const REPLY_MEMORY: usize = 32 << 20;
/// Threads in the store at one time. Each may keep a heap of its own, and writers wait for syncs,
/// so they have their own share and cannot crowd out readers.
const MAX_READERS: usize = 8;
const MAX_WRITERS: usize = 32;
/// These mostly wait for the network.
const MAX_BUCKET_READERS: usize = 64;

type Result<T, E = ApiError> = std::result::Result<T, E>;

struct Api {
    store: Arc<dyn Store>,
    sweeper: Arc<Sweeper>,
    stop: CancellationToken,
    requests: Pool,
    replies: Pool,
    readers: Semaphore,
    writers: Semaphore,
}

pub fn router(store: Arc<dyn Store>, sweeper: Arc<Sweeper>, stop: CancellationToken) -> Router {
    let readers = store.bucket().map_or(MAX_READERS, |_| MAX_BUCKET_READERS);
    Router::new()
        .route("/healthz", get(async |_: Call| "ok\n"))
        .route(host_api::STORE, get(store::info))
        .route(host_api::BUNDLE, get(store::bundle).put(store::set_bundle))
        .route(host_api::TERM, put(store::claim))
        .route(host_api::OWNER, put(store::set_owner))
        .route(host_api::BLOCKS, post(blocks::put_batch))
        .route(host_api::SETTLE, post(blocks::settle))
        .route(host_api::LIST, post(blocks::list))
        .route(host_api::LOCATE, post(blocks::locate))
        .route(host_api::DIGESTS, post(blocks::digests))
        .route("/v1/heads/{id}", blocks::single(BlockKind::Head))
        .route("/v1/blocks/{id}", blocks::single(BlockKind::Data))
        .route(
            host_api::ROTATION,
            get(rotation::follow).put(rotation::begin),
        )
        .route(host_api::TRIAL, post(rotation::trial))
        .route(host_api::SWEEP, post(rotation::sweep))
        .route(host_api::SET_ASIDE, post(rotation::set_aside))
        .route(host_api::FINISH, post(rotation::finish))
        .layer(from_fn_with_state(
            store.clone(),
            peers::require_same_bucket,
        ))
        .with_state(Arc::new(Api {
            store,
            sweeper,
            stop,
            requests: Pool::new(REQUEST_MEMORY),
            replies: Pool::new(REPLY_MEMORY),
            readers: Semaphore::new(readers),
            writers: Semaphore::new(MAX_WRITERS),
        }))
}

/// A request from a pinned identity. It is a handler's only way to the store.
#[derive(Clone)]
struct Call {
    api: Arc<Api>,
    caller: Pin,
    guard: Guard,
}

impl FromRequestParts<Arc<Api>> for Call {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self> {
        let Some(&Peer::Remote {
            pin: Some(caller), ..
        }) = parts.extensions.get()
        else {
            let detail = "the host serves only clients with a pinned certificate";
            return Err(ApiError::new(Code::Forbidden, detail));
        };
        api.store.state().admit(caller)?;
        let (api, guard) = (api.clone(), guard::parse(&parts.uri)?);
        Ok(Self { api, caller, guard })
    }
}

impl Call {
    /// The caller is checked again afterwards, so that a request which was held back learns
    /// nothing from after its identity was replaced.
    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T> {
        let _turn = self.api.readers.acquire().await;
        let value = self.run(work).await?;
        self.state()?;
        Ok(value)
    }

    async fn write(
        &self,
        work: impl FnOnce(&Self) -> Result<(), StoreError> + Send + 'static,
    ) -> Result<()> {
        let _turn = self.api.writers.acquire().await;
        self.run(work).await
    }

    /// Changes the state, if the call is still admitted when the change takes effect.
    async fn change(
        &self,
        change: impl Fn(State) -> Result<State, Problem> + Send + Sync + 'static,
    ) -> Result<()> {
        self.write(move |call| {
            let admit: Admit = &|state, watermarks| call.admit(state, watermarks);
            call.api.store.change_if(admit, &change)
        })
        .await
    }

    fn state(&self) -> Result<Arc<State>, Problem> {
        let state = self.api.store.state();
        state.admit(self.caller)?;
        Ok(state)
    }

    /// The state with all that other hosts have done before this call. Blocks.
    fn fresh_state(&self) -> Result<Arc<State>, StoreError> {
        self.api.store.refresh()?;
        Ok(self.state()?)
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T> {
        let call = self.clone();
        blocking(move || work(&call)).await.map_err(|error| {
            if !matches!(error, StoreError::Refused(_)) {
                tracing::error!("{error}");
            }
            ApiError(error.into())
        })
    }
}

fn bad_request(detail: impl std::fmt::Display) -> Problem {
    Problem::new(Code::BadRequest, detail)
}

fn require_at_most(what: &str, count: usize, limit: usize) -> Result<(), Problem> {
    if count <= limit {
        return Ok(());
    }
    let detail = format!("one call takes at most {limit} {what}, and this one has {count}");
    Err(Problem::new(Code::TooLarge, detail))
}
