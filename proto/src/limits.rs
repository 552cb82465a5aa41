//! Every limit that a client or a daemon can meet, and what happens past it.
//!
//! `docs/reference/limits.md` is made from this file: its headings, comments and values.

use std::time::Duration;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
const TIB: u64 = 1 << 40;

// Objects

/// Bytes of UTF-8 in a name, which fits an S3 bucket's name, a slash and the longest S3 key. Past
/// it: 400.
pub const MAX_NAME_LEN: usize = 1_088;
/// Bytes in an object. With `--block-size`, also at most 4,194,304 blocks. Past it: 413.
pub const MAX_OBJECT_LEN: u64 = 2 * TIB;
/// Bytes in a content type. Past it: 400.
pub const MAX_CONTENT_TYPE_LEN: usize = 256;
/// Bytes in an object's metadata, keys and values together, and as many in its other stored
/// headers. Past it: 400.
pub const MAX_METADATA_LEN: usize = 8 * KIB;
/// Entries in an object's metadata. Past it: 400.
pub const MAX_METADATA_ENTRIES: usize = 64;
/// Tags on an object. Past it: 400.
pub const MAX_TAGS: usize = 10;
/// Characters in a tag's key. Past it: 400.
pub const MAX_TAG_KEY_LEN: usize = 128;
/// Characters in a tag's value. Past it: 400.
pub const MAX_TAG_VALUE_LEN: usize = 256;
/// Parts in an upload. Past it: 400.
pub const MAX_UPLOAD_PARTS: u32 = 10_000;
/// Time after its last part at which an open upload is aborted.
pub const UPLOAD_LIFE: Duration = Duration::from_hours(7 * 24);

// The S3 API

/// Bytes in an object's key. Past it: `KeyTooLongError`.
pub const MAX_S3_KEY_LEN: usize = KIB;
/// The fewest bytes in each part of an upload but the last. Below it: `EntityTooSmall`.
pub const MIN_S3_PART_LEN: u64 = 5 * MIB as u64;
/// Bytes of XML in a request. Past it: `MaxMessageLengthExceeded`.
pub const MAX_S3_XML_LEN: usize = 4 * MIB;
/// Bytes in a form that a browser posts, besides its file. Past it: 400.
pub const MAX_S3_FORM_LEN: usize = 32 * KIB;
/// CORS rules of a bucket. Past it: 400.
pub const MAX_CORS_RULES: usize = 100;
/// Bytes in all of a bucket's settings together, as JSON. Past it: 400.
pub const MAX_BUCKET_SETTINGS_LEN: usize = 64 * KIB;
/// Distance of a signed request's date from the owner's clock. Past it: `RequestTimeTooSkewed`.
pub const MAX_S3_CLOCK_SKEW: Duration = Duration::from_mins(15);
/// Life of a presigned URL. Past it: `AccessDenied`.
pub const MAX_S3_URL_LIFETIME: Duration = Duration::from_hours(7 * 24);
/// S3 keys at one time. Past it: 409.
pub const MAX_S3_KEYS: usize = 1_000;

// Requests to the owner

/// Bytes in a JSON request. Past it: 413.
pub const MAX_JSON_REQUEST_LEN: usize = 64 * KIB;
/// Bytes in a request's line and headers, of which there may be 128. Past it: 431.
pub const MAX_HEADER_LEN: usize = 32 * KIB;
/// Objects in one page of a listing, and the default. Past it: 400; the S3 API gives a full page.
pub const MAX_PAGE_LEN: usize = 1_000;
/// Bytes of JSON after which a page of a listing ends, even if it has fewer objects.
pub const MAX_PAGE_BYTES: usize = 4 * MIB;
/// Objects in one batch. Past it: 413.
pub const MAX_BATCH_OBJECTS: usize = 1_024;
/// Bytes in a batch's request, and in the contents of its reply. Past it: 413.
pub const MAX_BATCH_LEN: usize = 4 * MIB;
/// Bytes in an object that travels in a batch. Past it: 413 for a put; a get answers `too_large`.
pub const MAX_BATCHED_OBJECT_LEN: usize = 256 * KIB;
/// API tokens at one time. Past it: 409.
pub const MAX_API_TOKENS: usize = 1_000;
/// Failed logins from one address within [`FAILED_LOGIN_WINDOW`]. Past it: 429, but a valid
/// credential still passes.
pub const MAX_FAILED_LOGINS: u32 = 20;
/// Time over which failed logins are counted.
pub const FAILED_LOGIN_WINDOW: Duration = Duration::from_secs(60);
/// Wait in a request for a rotation's progress, which then gets the progress so far.
pub const MAX_LONG_POLL: Duration = Duration::from_secs(10);

// Connections and slow clients

/// Open connections on one listener. Newcomers then queue, and each response closes its connection.
pub const MAX_CONNECTIONS: usize = 512;
/// Time for which a client may keep a daemon waiting while others need its connection or its
/// memory. It is then cut off. While the listener's other connections are moving, an idle one gets
/// 5 s, and a handshake 10 s.
pub const EVICTION_GRACE: Duration = Duration::from_secs(1);
/// Bytes that a request must move in each [`EVICTION_GRACE`] to be safe from that.
pub const STEADY_PACE_LEN: usize = 256 * KIB;
/// Time for which a request waits for memory for its body or its reply. Past it: 503.
pub const MEMORY_TIMEOUT: Duration = Duration::from_secs(20);
/// Time for which newcomers queue at a listener that is full of requests. Past it: 503.
pub const QUEUE_TIMEOUT: Duration = Duration::from_secs(3);
/// Time for a TLS handshake, or for a request's headers. The connection is then closed, after a
/// handshake with a 408.
pub const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
/// Time without progress, after which a connection is closed. An upload gets a 408.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// Bytes that count as progress in a call to the host, or in a body of JSON or XML.
pub const MIN_PROGRESS_LEN: usize = 16 * KIB;
/// Time that requests in flight get after a signal to stop.
pub const SHUTDOWN_GRACE: Duration = Duration::from_secs(3);

// Rotation and recovery

/// Blocks that the owner opens to verify a sweep.
pub const VERIFY_SAMPLE: usize = 32;
/// Updates after which an object is rewritten. Each object has its own number, so that refreshes
/// spread over rotations. The host refuses a block's 1,001st update.
pub const REFRESH_AGES: std::ops::Range<u64> = 500..900;
/// Damaged objects that a rotation's report names. `verify` names all.
pub const MAX_DAMAGED_IN_REPORT: usize = 1_000;
/// Old keys that are retained for damaged blocks. `rotate` then needs `--discard-damaged`.
pub const MAX_RETAINED_KEYS: usize = 200;
/// Rotations in the history. The oldest is then dropped.
pub const MAX_HISTORY_LEN: usize = 5_000;
/// Blocks that a recovery may find outside any object. It then stops.
pub const MAX_UNCLAIMED_BLOCKS: u64 = 8_388_608;

// The failure budget

/// Blocks under one key that may pass every keyless check and then fail to open. Past it: 502
/// `tampering`, until a rotation. Each rotation that an admin asks for is allowed as many more.
pub const FAILURE_BUDGET: u32 = 8;
/// The most for one key, with those of rotations. A rotation that is verifying then ends, and
/// retains the old key.
pub const FAILURE_CEILING: u32 = 64;
/// Such blocks in the whole life of a store. Past it: 502 `tampering`, until `rotate
/// --allow-failures`.
pub const LIFETIME_FAILURE_CEILING: u32 = 64;
/// The most that `rotate --allow-failures` takes.
pub const MAX_LIFETIME_FAILURES: u32 = 256;
/// The most that `recover --allow-failures` takes. It has no other way past spoiled heads.
pub const MAX_RECOVERY_FAILURES: u32 = 1_000;

// Between the owner and the host

/// Bytes of plaintext in a block.
pub const MAX_PLAINTEXT_LEN: usize = MIB;
/// Bytes in an encoded block of either scheme.
pub const MAX_BLOCK_LEN: usize = 1_300 * KIB;
/// Bytes in a sealed bundle.
pub const MAX_BUNDLE_LEN: usize = 4 * MIB;
/// Bytes in any request to the host, or reply from it. Past it: 413 from the host, and 502 from the
/// owner.
pub const MAX_HOST_MESSAGE_LEN: usize = 8 * MIB;
/// Block names in one call to the host, and entries in one page of its listing. Past it: 413.
pub const MAX_BLOCKS_PER_CALL: usize = 4_096;
/// Ranges in one request for digests. Past it: 413.
pub const MAX_RANGES_PER_CALL: usize = 64;
/// Blocks in one trial of a token. Past it: 413.
pub const MAX_TRIAL_BLOCKS: usize = 4;
/// Time to connect to the host.
pub const HOST_CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Connections that an owner has for calls to one host, besides one for health checks.
pub const MAX_HOST_CONNECTIONS: usize = 192;
/// Time for which a call to the host may make no progress, and before its reply begins 15 s more
/// for each MiB sent. Past it: 503, with no further attempt.
pub const HOST_CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// Attempts at one call to the host. Past it: 503.
pub const HOST_CALL_ATTEMPTS: u32 = 4;
/// Pause before the second attempt. Each later pause is three times as long.
pub const HOST_RETRY_PAUSE: Duration = Duration::from_millis(100);
/// Time from the first failure of a call to the host, after which it gets no further attempt.
pub const HOST_RETRY_TIMEOUT: Duration = Duration::from_secs(5);
/// Hosts that an owner calls by their own URLs. Put a load balancer before more.
pub const MAX_HOST_URLS: usize = 64;
/// With several hosts: time before a slow call's host is checked, and between checks of one that is
/// down.
pub const HOST_CHECK_PAUSE: Duration = Duration::from_secs(1);
/// Time for a host to answer such a check, or a question about its status. The call then goes to
/// the next host.
pub const HOST_CHECK_TIMEOUT: Duration = Duration::from_secs(3);

// Hosts and buckets

/// Time for which a host's `/metrics` and `/readyz` wait for its store. It is then not ready.
pub const HOST_SCRAPE_TIMEOUT: Duration = Duration::from_secs(4);
/// Time for which a request to a bucket may make no progress, unless `AWS_TIMEOUT` gives another.
/// Up to 10 more attempts follow, none starting after 20 s.
pub const BUCKET_REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// Time between an idle host's reads of its bucket's state.
pub const BUCKET_POLL: Duration = Duration::from_secs(1);
/// Time for which a host that cannot read its bucket's state keeps the token.
pub const TOKEN_LIFE_WITHOUT_BUCKET: Duration = Duration::from_secs(10);
/// Time between a sweeping host's heartbeats. Among more than four hosts it is 0.25 s for each.
pub const SWEEP_HEARTBEAT: Duration = Duration::from_secs(1);
/// Heartbeats that a host may miss before another takes over its share.
pub const SWEEP_MISSED_HEARTBEATS: u32 = 5;
/// Open leases in a sweep's ledger. One stays open for as long as a block in it does not read.
pub const MAX_SWEEP_LEASES: usize = 4_096;
