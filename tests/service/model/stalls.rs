//! Clients that stall beside the model's own. None ever finishes a change, so none may show.

use bytes::Bytes;
use keyroll_proto::{
    batch::{self, PutHead},
    limits::MAX_BATCH_LEN,
    owner_api::OBJECT,
};
use rand::RngExt;

use super::{BUCKET, Model, NAMES};
use crate::{
    harness::*,
    stalls::crowd::{Crowd, Stalled, begin},
};

/// One more than the owner's memory for batches holds, so that some are cut off.
const BATCHES_AT_ONCE: usize = 7;

pub struct Stallers {
    crowd: Crowd,
    token: String,
}

impl Stallers {
    pub fn new(store: &Store) -> Self {
        Self {
            crowd: Crowd::new(),
            token: store.token("write"),
        }
    }

    pub fn hang_up(&self) {
        self.crowd.disperse();
    }
}

impl Model {
    /// Now and then starts a stalled request about one of the model's names.
    pub(super) fn stall_clients(&mut self) {
        let roll = self.dice.random_range(0..40);
        let number = self.dice.random_range(0..NAMES);
        let rate = [0, KIB][self.dice.random_range(0..2)];
        let name = format!("{BUCKET}/object {number}");
        let path = format!("{OBJECT}?name={}", name.replace(' ', "%20"));
        let (store, Stallers { crowd, token }) = (&self.store, &self.stallers);
        let stall = |connection, body: &[u8]| {
            let body = Bytes::copy_from_slice(body);
            let burst = body.len() * 3 / 4;
            crowd.add(Stalled::new(connection, body, burst, rate));
        };
        // Each announces more than it has.
        let bytes = content("stalled", 4 * BLOCK);
        let what = match roll {
            0..2 => {
                stall(begin(store, token, &format!("PUT {path}"), MIB), &bytes);
                "stalled puts"
            }
            2..4 => {
                let request = self.s3.request(Method::PUT, &name, "");
                let request = request.header("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
                stall(request.header("content-length", MIB).begin(), &bytes);
                "stalled S3 puts"
            }
            4..6 => {
                stall(begin(store, token, &format!("GET {path}"), 0), b"");
                "stalled gets"
            }
            6 => {
                let head = PutHead {
                    name,
                    content_type: None,
                    metadata: Default::default(),
                };
                let (route, mut frame) = (format!("POST {}", batch::PUT), Vec::new());
                batch::append_frame(&mut frame, &head, &bytes);
                for _ in 0..BATCHES_AT_ONCE {
                    stall(begin(store, token, &route, MAX_BATCH_LEN), &frame);
                }
                "crowds of stalled batches"
            }
            _ => return,
        };
        self.count(what);
    }
}
