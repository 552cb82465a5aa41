//! Lists a store's damaged objects, and sends the bytes that mend them.

use std::io;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use keyroll_proto::{
    batch,
    owner_api::ObjectInfo,
    repair::{DamagePage, Damaged, Part, REPAIRS, RepairHead},
};
use reqwest::{Method, RequestBuilder};

use super::{
    Client, Content, Error,
    batch::{Answers, Batched, ENTRY_OVERHEAD, JSON_GROWTH},
    escaped,
};

/// The bytes of a damaged object that fits into a batch.
pub struct SmallRepair {
    pub head: RepairHead,
    pub content: Bytes,
}

impl Client {
    /// The store's id, and all objects that are known to be damaged.
    pub async fn damaged(&self) -> Result<(String, Vec<Damaged>), Error> {
        let (mut all, mut route) = (Vec::new(), REPAIRS.to_owned());
        loop {
            let page: DamagePage = self.call(self.request(Method::GET, &route)).await?;
            all.extend(page.objects);
            match page.next {
                Some(after) => route = format!("{REPAIRS}?after={}", escaped(&after)),
                None => return Ok((page.store, all)),
            }
        }
    }

    pub async fn repair(
        &self,
        head: &RepairHead,
        parts: &[Part],
        content: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Result<(), Error> {
        let parts = serde_json::to_vec(parts).expect("parts have only string keys");
        let request = self.repair_request(head, parts.len());
        let body = Content::streamed(stream::iter([Ok(parts.into())]).chain(content));
        self.upload::<ObjectInfo>(request, body).await.map(drop)
    }

    fn repair_request(&self, head: &RepairHead, parts_len: usize) -> RequestBuilder {
        let (name, etag) = (escaped(&head.name), escaped(&head.etag));
        let route = format!("{REPAIRS}?name={name}&etag={etag}&parts_len={parts_len}");
        self.request(Method::PUT, &route)
    }
}

impl Batched for SmallRepair {
    type Output = ();

    fn request_len(&self) -> usize {
        ENTRY_OVERHEAD + JSON_GROWTH * self.head.name.len() + self.content.len()
    }

    async fn send_alone(&self, client: &Client) -> Result<(), Error> {
        let request = client.repair_request(&self.head, 0);
        let content = Content::whole(self.content.clone());
        client
            .upload::<ObjectInfo>(request, content)
            .await
            .map(drop)
    }

    async fn send_batch(items: &[&Self], client: &Client) -> Result<Answers<Self>, Error> {
        let mut body = Vec::with_capacity(items.iter().map(|item| item.request_len()).sum());
        for item in items {
            batch::append_frame(&mut body, &item.head, &item.content);
        }
        client.send_frames(REPAIRS, body, items.len()).await
    }
}
