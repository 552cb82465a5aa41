//! PutObject: the bytes are staged as they arrive, and published once all about them is checked.

use axum::http::{HeaderMap, header::ETAG};
use bytes::Bytes;
use futures_util::{Stream, stream};

use super::{Call, stored};
use crate::{
    api::s3::wire::{
        checksum,
        error::Result,
        headers::{attributes, quoted_etag, set},
        payload::{Payload, Unread},
    },
    objects::{Object, Put},
    records::Attributes,
};

impl Call {
    /// The payload's bytes, for as long as the key is in force.
    pub(super) fn receive<'a>(
        &'a self,
        payload: &'a mut Payload,
    ) -> impl Stream<Item = Result<Bytes>> + Send + 'a {
        stream::try_unfold(payload, move |payload| async move {
            let chunk = payload.next().await?;
            self.caller.check_in_force()?;
            Ok(chunk.map(|chunk| (chunk, payload)))
        })
    }

    pub(super) async fn put_object(&self, body: Unread) -> Result<HeaderMap> {
        let (attributes, payload) = (attributes(&self.headers)?, body.data(&self.headers, None)?);
        Ok(put_headers(&self.store(attributes, payload).await?))
    }

    pub(super) async fn store(
        &self,
        attributes: Attributes,
        mut payload: Payload,
    ) -> Result<Object> {
        let (name, condition) = (self.target.name(), self.condition()?);
        self.objects().check_put(&name, &attributes, &condition)?;
        let staged = self.objects().stage(self.receive(&mut payload)).await?;
        let put = Put {
            name,
            staged,
            attributes,
            digests: payload.finish()?,
            condition,
        };
        stored(self.objects().publish(put).await?)
    }
}

/// What the answer to a put says about its object.
pub(super) fn put_headers(object: &Object) -> HeaderMap {
    let mut headers = HeaderMap::new();
    set(&mut headers, ETAG, &quoted_etag(object));
    checksum::add_headers(&mut headers, &object.digests);
    headers
}
