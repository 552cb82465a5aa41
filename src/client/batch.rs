//! Moves many small objects in few requests, or one by one where batches are not to be had.

use std::{
    mem,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use keyroll_proto::{
    batch::{self, DeleteRequest, Deletion, GetHead, GetRequest, ObjectResult, PutHead, Results},
    limits::{MAX_BATCH_LEN, MAX_BATCH_OBJECTS, MAX_BATCHED_OBJECT_LEN},
    problem::Code,
};
use reqwest::{
    Method,
    header::{CONTENT_TYPE, IF_MATCH},
};
use tokio::sync::{OnceCell, Semaphore};

use super::{Client, Content, Error, Retry};
use crate::files::attributes::Attributes;

/// Batches and large objects that one command has under way, each on a connection of its own.
pub const JOBS_AT_ONCE: usize = 4;
/// Requests for one small object each that a command has under way, in place of batches.
const SINGLES_AT_ONCE: usize = 12;
/// Content that makes a batch's syncs cheap beside the rest of its work.
const USUAL_BATCH_LEN: u64 = 2 << 20;
/// JSON takes up to this many bytes for one byte of text.
pub(super) const JSON_GROWTH: usize = 6;
/// Field names and framing for one object, with room to spare.
pub(super) const ENTRY_OVERHEAD: usize = 128;

pub enum Job<T> {
    Batch(Vec<T>),
    Alone(T),
}

/// Gathers the small items into batches. They keep their order, in which the owner packs them.
pub fn jobs<T>(items: Vec<T>, size_of: impl Fn(&T) -> u64) -> Vec<Job<T>> {
    let (mut jobs, mut batch, mut batch_len) = (Vec::new(), Vec::new(), 0);
    for item in items {
        let size = size_of(&item);
        if size > MAX_BATCHED_OBJECT_LEN as u64 {
            jobs.push(Job::Alone(item));
            continue;
        }
        if batch.len() == MAX_BATCH_OBJECTS || batch_len + size > USUAL_BATCH_LEN {
            jobs.push(Job::Batch(mem::take(&mut batch)));
            batch_len = 0;
        }
        batch.push(item);
        batch_len += size;
    }
    if !batch.is_empty() {
        jobs.push(Job::Batch(batch));
    }
    jobs
}

/// What a client has learned about the batches that get through.
pub struct BatchSupport {
    has_routes: OnceCell<bool>,
    /// Halved whenever a request is refused as too large.
    max_len: AtomicUsize,
    singles: Semaphore,
}

impl BatchSupport {
    pub fn new() -> Self {
        Self {
            has_routes: OnceCell::new(),
            max_len: AtomicUsize::new(MAX_BATCH_LEN),
            singles: Semaphore::new(SINGLES_AT_ONCE),
        }
    }
}

/// One result for each item, in their order.
pub(super) type Answers<T> = Vec<Result<<T as Batched>::Output, Error>>;

/// A request about one object, which can go alone or with others of its kind.
pub trait Batched {
    type Output;

    /// The most that it adds to a batch's request.
    fn request_len(&self) -> usize;
    async fn send_alone(&self, client: &Client) -> Result<Self::Output, Error>;
    async fn send_batch(items: &[&Self], client: &Client) -> Result<Answers<Self>, Error>;
}

impl Client {
    /// Puts each [`SmallObject`], gets each name, or makes each [`Deletion`].
    ///
    /// After an error that all would meet, the items that are left get that error too.
    pub async fn each<T: Batched>(&self, items: &[T]) -> Answers<T> {
        let mut answers: Vec<_> = items.iter().map(|_| None).collect();
        let stopped = self.answer(items, &mut answers).await.err();
        let answers = answers.into_iter();
        answers
            .filter_map(|answer| answer.or_else(|| stopped.clone().map(Err)))
            .collect()
    }

    /// Fills in every answer, or returns the error that stopped it.
    async fn answer<T: Batched>(
        &self,
        items: &[T],
        answers: &mut [Option<Result<T::Output, Error>>],
    ) -> Result<(), Error> {
        let mut use_batches = items.len() > 1 && self.has_batch_routes().await?;
        let mut retry = Retry::default();
        while use_batches {
            let (indexes, len) = self.next_batch(items, answers);
            if indexes.len() < 2 {
                let Some(&index) = indexes.first() else {
                    return Ok(());
                };
                answers[index] = Some(for_one(items[index].send_alone(self).await)?);
                continue;
            }
            let batch: Vec<_> = indexes.iter().map(|&index| &items[index]).collect();
            match T::send_batch(&batch, self).await {
                Ok(results) => {
                    let results = indexes.into_iter().zip(results);
                    self.record(results, answers, &mut retry).await?;
                }
                Err(error) if error.status() == Some(413) => {
                    self.batches.max_len.fetch_min(len / 2, Relaxed);
                }
                // Single requests show which of the objects it is about.
                Err(error) if error.concerns_one_object() => use_batches = false,
                // A crowded owner cuts off batches on slow links. Single requests hold far less.
                Err(Error::Disconnected { .. }) => use_batches = false,
                Err(error) => return Err(error),
            }
        }

        let open: Vec<_> = (0..items.len()).filter(|&i| answers[i].is_none()).collect();
        let mut results = stream::iter(open)
            .map(async |index| {
                let _turn = self.batches.singles.acquire().await;
                (index, items[index].send_alone(self).await)
            })
            .buffer_unordered(SINGLES_AT_ONCE);
        while let Some((index, result)) = results.next().await {
            answers[index] = Some(for_one(result)?);
        }
        Ok(())
    }

    /// The first items without an answer that fit into a request, and their length there.
    fn next_batch<T: Batched, A>(&self, items: &[T], answers: &[Option<A>]) -> (Vec<usize>, usize) {
        let max_len = self.batches.max_len.load(Relaxed);
        let (mut indexes, mut len) = (Vec::new(), 0);
        let open = (0..items.len()).filter(|&index| answers[index].is_none());
        for index in open.take(MAX_BATCH_OBJECTS) {
            let longer = len + items[index].request_len();
            if longer > max_len && !indexes.is_empty() {
                break;
            }
            indexes.push(index);
            len = longer;
        }
        (indexes, len)
    }

    /// Notes a batch's results. Objects that the owner cannot serve just now stay without an
    /// answer for as long as they are worth waiting for.
    async fn record<O>(
        &self,
        results: impl Iterator<Item = (usize, Result<O, Error>)>,
        answers: &mut [Option<Result<O, Error>>],
        retry: &mut Retry,
    ) -> Result<(), Error> {
        let mut failed = Vec::new();
        for (index, result) in results {
            match result {
                Err(error) if error.status() == Some(503) || !error.concerns_one_object() => {
                    failed.push((index, error));
                }
                result => {
                    answers[index] = Some(result);
                    *retry = Retry::default();
                }
            }
        }
        let lasting = failed.iter().find(|(_, error)| error.status() != Some(503));
        if let Some((_, error)) = lasting.or(failed.first())
            && self.wait_to_retry(retry, error.clone()).await.is_err()
        {
            for (index, error) in failed {
                answers[index] = Some(for_one(Err(error))?);
            }
        }
        Ok(())
    }

    /// An owner of an earlier release lacks the routes, and a proxy may not pass them on.
    async fn has_batch_routes(&self) -> Result<bool, Error> {
        let probe = async || {
            let request = self.json_request(Method::POST, batch::GET, &GetRequest::default());
            match self.fetch(request).await {
                Ok(_) => Ok(true),
                Err(error) if matches!(error.status(), Some(403..=405 | 501)) => Ok(false),
                Err(error) => Err(error),
            }
        };
        self.batches
            .has_routes
            .get_or_try_init(probe)
            .await
            .copied()
    }

    /// Sends a body of `count` frames, each with one object to store.
    pub(super) async fn send_frames(
        &self,
        route: &str,
        body: Vec<u8>,
        count: usize,
    ) -> Result<Vec<Result<(), Error>>, Error> {
        let request = self.request(Method::POST, route);
        let request = request.header(CONTENT_TYPE, batch::CONTENT_TYPE);
        let reply = self.upload(request, Content::whole(body.into())).await?;
        self.results(reply, count)
    }

    fn results(&self, reply: Results, count: usize) -> Result<Vec<Result<(), Error>>, Error> {
        if reply.results.len() != count {
            return Err(self.malformed("it does not have one result for each object"));
        }
        let results = reply.results.into_iter().map(|result| match result {
            ObjectResult::Done => Ok(()),
            ObjectResult::Problem(problem) => Err(Error::Refused(problem)),
        });
        Ok(results.collect())
    }
}

/// Tells an error that all objects would meet (the outer) from one object's result (the inner).
fn for_one<O>(result: Result<O, Error>) -> Result<Result<O, Error>, Error> {
    match result {
        Err(error) if !error.concerns_one_object() => Err(error),
        result => Ok(result),
    }
}

/// An object to store that fits into a batch.
pub struct SmallObject {
    pub name: String,
    pub attributes: Attributes,
    pub content: Bytes,
}

impl Batched for SmallObject {
    type Output = ();

    fn request_len(&self) -> usize {
        ENTRY_OVERHEAD + Attributes::MAX_LEN + JSON_GROWTH * self.name.len() + self.content.len()
    }

    async fn send_alone(&self, client: &Client) -> Result<(), Error> {
        let content = Content::whole(self.content.clone());
        let stored = client.put(&self.name, self.attributes.to_headers(), content);
        stored.await.map(drop)
    }

    async fn send_batch(items: &[&Self], client: &Client) -> Result<Answers<Self>, Error> {
        let mut body = Vec::with_capacity(items.iter().map(|item| item.request_len()).sum());
        for item in items {
            let head = PutHead {
                name: item.name.clone(),
                content_type: item.attributes.content_type().map(Into::into),
                metadata: item.attributes.to_metadata(),
            };
            batch::append_frame(&mut body, &head, &item.content);
        }
        client.send_frames(batch::PUT, body, items.len()).await
    }
}

pub enum Fetched {
    Whole(Attributes, Bytes),
    /// It has grown since it was listed, and needs a download of its own.
    TooLarge,
}

/// The name of an object to get.
impl Batched for &str {
    type Output = Fetched;

    fn request_len(&self) -> usize {
        ENTRY_OVERHEAD + JSON_GROWTH * self.len()
    }

    async fn send_alone(&self, client: &Client) -> Result<Fetched, Error> {
        let mut download = client.get(self).await?;
        if download.size() > MAX_BATCHED_OBJECT_LEN as u64 {
            return Ok(Fetched::TooLarge);
        }
        let mut content = Vec::with_capacity(download.size() as usize);
        while let Some(chunk) = download.chunk().await? {
            content.extend_from_slice(&chunk);
        }
        Ok(Fetched::Whole(download.attributes(), content.into()))
    }

    async fn send_batch(names: &[&Self], client: &Client) -> Result<Answers<Self>, Error> {
        let request = GetRequest {
            names: names.iter().map(ToString::to_string).collect(),
        };
        let request = client.json_request(Method::POST, batch::GET, &request);
        let mut reply = Bytes::from(mem::take(&mut *client.fetch(request).await?));
        let mut answers = Vec::with_capacity(names.len());
        for name in names {
            let answer = batch::take_answer(&mut reply, name);
            let (head, content) = answer.map_err(|error| client.malformed(error))?;
            answers.push(match head {
                GetHead::Object(info) => Ok(Fetched::Whole(Attributes::of_object(&info), content)),
                GetHead::TooLarge => Ok(Fetched::TooLarge),
                GetHead::Problem(problem) => Err(Error::Refused(problem)),
            });
        }
        match reply.is_empty() {
            true => Ok(answers),
            false => Err(client.malformed("it has more objects than were asked for")),
        }
    }
}

/// The output says whether the object was still there.
impl Batched for Deletion {
    type Output = bool;

    fn request_len(&self) -> usize {
        let etag_len = self.etag.as_ref().map_or(0, String::len);
        ENTRY_OVERHEAD + JSON_GROWTH * (self.name.len() + etag_len)
    }

    async fn send_alone(&self, client: &Client) -> Result<bool, Error> {
        let mut request = client.object_request(Method::DELETE, &self.name);
        if let Some(etag) = &self.etag {
            request = request.header(IF_MATCH, format!("\"{etag}\""));
        }
        was_there(client.send(request).await.map(drop))
    }

    async fn send_batch(items: &[&Self], client: &Client) -> Result<Answers<Self>, Error> {
        let request = DeleteRequest {
            objects: items.iter().map(|&item| item.clone()).collect(),
        };
        let request = client.json_request(Method::POST, batch::DELETE, &request);
        let results = client.results(client.call(request).await?, items.len())?;
        Ok(results.into_iter().map(was_there).collect())
    }
}

fn was_there(deleted: Result<(), Error>) -> Result<bool, Error> {
    match deleted {
        Err(error) if error.code() == Some(Code::NotFound) => Ok(false),
        result => result.map(|()| true),
    }
}
