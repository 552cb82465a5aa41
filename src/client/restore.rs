//! Sends objects from a backup to the owner, with all that describes them.

use std::io;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use keyroll_proto::{
    batch,
    owner_api::ObjectInfo,
    restore::{RESTORES, RestoreHead},
};
use reqwest::Method;

use super::{
    Client, Content, Error,
    batch::{Answers, Batched, ENTRY_OVERHEAD},
};

/// An object that came whole, and fits into a batch.
pub struct SmallRestore {
    pub head: RestoreHead,
    pub content: Bytes,
}

fn json(head: &RestoreHead) -> Vec<u8> {
    serde_json::to_vec(head).expect("heads have only string keys")
}

impl Client {
    pub async fn restore(
        &self,
        head: &RestoreHead,
        content: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Result<(), Error> {
        let head = json(head);
        let request = self.request(Method::PUT, &format!("{RESTORES}?head_len={}", head.len()));
        let body = Content::streamed(stream::iter([Ok(head.into())]).chain(content));
        self.upload::<ObjectInfo>(request, body).await.map(drop)
    }
}

impl Batched for SmallRestore {
    type Output = ();

    fn request_len(&self) -> usize {
        ENTRY_OVERHEAD + json(&self.head).len() + self.content.len()
    }

    async fn send_alone(&self, client: &Client) -> Result<(), Error> {
        let content = Some(self.content.clone()).filter(|bytes| !bytes.is_empty());
        client
            .restore(&self.head, stream::iter(content.map(Ok)))
            .await
    }

    async fn send_batch(items: &[&Self], client: &Client) -> Result<Answers<Self>, Error> {
        let mut body = Vec::new();
        for item in items {
            batch::append_frame(&mut body, &item.head, &item.content);
        }
        client.send_frames(RESTORES, body, items.len()).await
    }
}
