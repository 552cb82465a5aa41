//! Every limit that a client or a daemon can meet. `docs/reference/limits.md` is the same table.

use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Bytes of UTF-8 in an object's name: an S3 bucket's name, a slash and the longest S3 key.
pub const MAX_NAME_LEN: usize = 63 + 1 + KIB;
/// Bytes in an object's content type.
pub const MAX_CONTENT_TYPE_LEN: usize = 256;
/// Bytes in all of an object's metadata keys and values together.
pub const MAX_METADATA_LEN: usize = 8 * KIB;
/// Entries in an object's metadata.
pub const MAX_METADATA_ENTRIES: usize = 64;
/// Tags on an object, and the characters in each key and value.
pub const MAX_TAGS: usize = 10;
pub const MAX_TAG_KEY_LEN: usize = 128;
pub const MAX_TAG_VALUE_LEN: usize = 256;
/// Parts in an upload.
pub const MAX_UPLOAD_PARTS: u32 = 10_000;
/// Time for which an upload in parts stays open after its last part.
pub const UPLOAD_LIFE: Duration = Duration::from_hours(7 * 24);
/// Bytes in an object.
pub const MAX_OBJECT_LEN: u64 = 2 << 40;

/// Bytes in an object's key in the S3 API.
pub const MAX_S3_KEY_LEN: usize = KIB;
/// Bytes in each part of an upload but the last.
pub const MIN_S3_PART_LEN: u64 = 5 << 20;
/// Bytes of XML in a request to the S3 API.
pub const MAX_S3_XML_LEN: usize = 4 * MIB;
/// Bytes in a form that a browser posts to the S3 API, besides its file.
pub const MAX_S3_FORM_LEN: usize = 32 * KIB;
/// CORS rules of a bucket.
pub const MAX_CORS_RULES: usize = 100;
/// Bytes in all of a bucket's settings together, as JSON.
pub const MAX_BUCKET_SETTINGS_LEN: usize = 64 * KIB;
/// How far a signed request's date may be from the owner's clock.
pub const MAX_S3_CLOCK_SKEW: Duration = Duration::from_mins(15);
/// Time for which a presigned URL may hold.
pub const MAX_S3_URL_LIFETIME: Duration = Duration::from_hours(7 * 24);
/// S3 keys in force at one time.
pub const MAX_S3_KEYS: usize = 1000;

/// Bytes of plaintext in a block.
pub const MAX_PLAINTEXT_LEN: usize = MIB;
/// Bytes in an encoded block of either scheme.
pub const MAX_BLOCK_LEN: usize = 1300 * KIB;
/// Bytes in a sealed bundle.
pub const MAX_BUNDLE_LEN: usize = 4 * MIB;
/// Bytes in any request to the host, or reply from it.
pub const MAX_HOST_MESSAGE_LEN: usize = 8 * MIB;
/// Block names in one call to the host, and entries in one page of its listing.
pub const MAX_BLOCKS_PER_CALL: usize = 4096;
/// Ranges in one request for digests.
pub const MAX_RANGES_PER_CALL: usize = 64;
/// Blocks in one trial of a token.
pub const MAX_TRIAL_BLOCKS: usize = 4;

/// Bytes in a JSON request to the owner.
pub const MAX_JSON_REQUEST_LEN: usize = 64 * KIB;
/// Bytes in a request's line and headers.
pub const MAX_HEADER_LEN: usize = 32 * KIB;
/// Objects in one page of a listing, and the default.
pub const MAX_PAGE_LEN: usize = 1000;
/// Bytes of JSON after which a page of a listing ends, even if it has fewer objects.
pub const MAX_PAGE_BYTES: usize = 4 * MIB;
/// Objects in one batch.
pub const MAX_BATCH_OBJECTS: usize = 1024;
/// Bytes in a batch's request, and in the contents of its reply.
pub const MAX_BATCH_LEN: usize = 4 * MIB;
/// Bytes in an object that travels in a batch.
pub const MAX_BATCHED_OBJECT_LEN: usize = 256 * KIB;
/// Damaged objects named in a rotation's report. A verification names all.
pub const MAX_DAMAGED_IN_REPORT: usize = 1000;
/// API tokens in force at one time.
pub const MAX_API_TOKENS: usize = 1000;
/// Old keys that are retained for damaged blocks.
pub const MAX_RETAINED_KEYS: usize = 200;
/// Blocks that a recovery may find outside any object.
pub const MAX_UNCLAIMED_BLOCKS: u64 = 1 << 23;
/// Rotations that the history remembers.
pub const MAX_HISTORY_LEN: usize = 5000;

/// Open connections on one listener.
pub const MAX_CONNECTIONS: usize = 512;
/// Time for which a client may keep a daemon waiting while others need its connection or its memory.
pub const EVICTION_GRACE: Duration = Duration::from_secs(1);
/// Bytes that a request must move in each [`EVICTION_GRACE`] to be safe from eviction.
pub const STEADY_PACE_LEN: usize = 256 * KIB;
/// Time for which a request waits for memory for its body or its reply, before it gets a 503.
pub const MEMORY_TIMEOUT: Duration = Duration::from_secs(20);
/// Time for which newcomers queue at a listener that is full of requests, before they get a 503.
pub const QUEUE_TIMEOUT: Duration = Duration::from_secs(3);
/// Time to finish a TLS handshake, and to send a request's headers once it has begun.
pub const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// Time for which a connection, an upload or a download may make no progress.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// Bytes that count as progress in a call to the host, or in a body that is read whole.
pub const MIN_PROGRESS_LEN: usize = 16 * KIB;
/// Time that requests in flight get after a signal to stop.
pub const SHUTDOWN_GRACE: Duration = Duration::from_secs(3);
/// Longest wait that a request for a rotation's progress may ask for.
pub const MAX_LONG_POLL: Duration = Duration::from_secs(10);
/// Failed logins from one address within [`FAILED_LOGIN_WINDOW`] before further ones get a 429.
pub const MAX_FAILED_LOGINS: u32 = 20;
pub const FAILED_LOGIN_WINDOW: Duration = Duration::from_secs(60);

/// Time to connect to the host.
pub const HOST_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Connections that an owner has for calls to one host.
pub const MAX_HOST_CONNECTIONS: usize = 192;
/// Time for which a call to the host may make no progress.
pub const HOST_CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// Attempts at one call to the host.
pub const HOST_CALL_ATTEMPTS: u32 = 4;
/// Pause before the second attempt. Each later pause is three times as long.
pub const HOST_RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Time from the first failure of a call to the host, after which it gets no further attempt.
pub const HOST_RETRY_TIMEOUT: Duration = Duration::from_secs(5);
/// Hosts that an owner calls by their own URLs.
pub const MAX_HOST_URLS: usize = 64;
/// With several hosts: time before a slow call's host is checked, and between checks of one that is down.
pub const HOST_CHECK_PAUSE: Duration = Duration::from_secs(1);
/// Time for a host to answer such a check, or a question about its status.
pub const HOST_CHECK_TIMEOUT: Duration = Duration::from_secs(3);

/// Time for which a host's `/metrics` and `/readyz` wait for its store.
pub const HOST_SCRAPE_TIMEOUT: Duration = Duration::from_secs(4);
/// Time for which a request to a bucket may make no progress, unless `AWS_TIMEOUT` gives another.
pub const BUCKET_REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// Time between an idle host's looks at its bucket's state.
pub const BUCKET_POLL: Duration = Duration::from_secs(1);
/// Time for which a host that cannot read its bucket's state keeps the token.
pub const TOKEN_LIFE_WITHOUT_BUCKET: Duration = Duration::from_secs(10);
/// Time between a sweeping host's signs of life, among up to four hosts. It grows with their number.
pub const SWEEP_HEARTBEAT: Duration = Duration::from_secs(1);
/// Signs of life that a host may miss before another takes over its share.
pub const SWEEP_MISSED_HEARTBEATS: u32 = 5;
/// Open leases in a sweep's ledger. One stays open for as long as a block in it does not read.
pub const MAX_SWEEP_LEASES: usize = 4096;

/// Blocks that may pass every keyless check and then fail to open, for each key.
pub const FAILURE_BUDGET: u32 = 8;
/// The same with the further failures that admins grant by asking for rotations.
pub const FAILURE_CEILING: u32 = 64;
/// Such blocks in the whole life of a store, unless an admin has allowed more.
pub const LIFETIME_FAILURE_CEILING: u32 = 64;
/// The highest such ceiling that an admin can set for a rotation.
pub const MAX_LIFETIME_FAILURES: u32 = 256;
/// The most that an admin can allow a recovery, which has no other way past spoiled heads.
pub const MAX_RECOVERY_FAILURES: u32 = 1000;
/// Blocks that the owner opens to verify a sweep.
pub const VERIFY_SAMPLE: usize = 32;
/// An object is rewritten at an age in this range, so that refreshes spread over rotations.
pub const REFRESH_AGES: std::ops::Range<u64> = 500..900;

#[cfg(test)]
mod tests {
    #[test]
    fn the_docs_list_every_limit() {
        let declarations = include_str!("limits.rs")
            .lines()
            .filter_map(|line| line.strip_prefix("pub const "));
        let names: Vec<_> = declarations
            .filter_map(|rest| rest.split(':').next())
            .collect();
        let table = include_str!("../../docs/reference/limits.md");
        let missing: Vec<_> = names
            .iter()
            .filter(|name| !table.contains(&format!("`{name}`")))
            .collect();
        assert!(names.len() > 30 && missing.is_empty(), "{missing:?}");
    }
}
