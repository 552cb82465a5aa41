//! Group commit: requests that wait at the same time are served together, and so share calls and syncs.

use std::{collections::VecDeque, sync::Arc};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::error::Result;
use crate::failure::Stopping;

type Batch<T, R> = Vec<Waiting<T, R>>;
type Serve<T, R> = Box<dyn Fn(Batch<T, R>) -> BoxFuture<'static, Batch<T, R>> + Send + Sync>;

/// How many batches may be served at once, and how much each may carry.
pub struct Lanes {
    /// These take whatever has queued up, so a lone request never waits.
    pub eager: usize,
    /// The others take only full batches.
    pub most: usize,
    pub max_weight: usize,
}

/// A queued item, whose caller waits for an answer.
pub struct Waiting<T, R> {
    pub item: T,
    weight: usize,
    done: oneshot::Sender<R>,
}

impl<T, R> Waiting<T, R> {
    pub fn is_abandoned(&self) -> bool {
        self.done.is_closed()
    }

    /// Whatever the item holds is released before its caller wakes.
    pub fn answer(self, result: R) {
        drop(self.item);
        self.done.send(result).ok();
    }
}

struct Queue<T, R> {
    waiting: VecDeque<Waiting<T, R>>,
    busy_lanes: usize,
}

/// Each batch is served in a task of its own, so a request that is dropped harms no other.
pub struct Batcher<T, R = Result<()>> {
    queue: Mutex<Queue<T, R>>,
    lanes: Lanes,
    serve: Serve<T, R>,
}

impl<T: Send + 'static> Batcher<T> {
    /// All items of a batch share the result of one call of `send`.
    pub fn new<F>(lanes: Lanes, send: impl Fn(Vec<T>) -> F + Send + Sync + 'static) -> Arc<Self>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        Self::serving(lanes, move |batch| {
            let batch = batch.into_iter().map(|it| (it.item, it.done));
            let (items, waiters): (Vec<_>, Vec<_>) = batch.unzip();
            let call = send(items);
            async move {
                let result = call.await;
                for waiter in waiters {
                    waiter.send(result.clone()).ok();
                }
                Vec::new()
            }
        })
    }

    /// Returns the result of a call that began after this one and included `item`.
    pub async fn submit(self: &Arc<Self>, item: T, weight: usize) -> Result<()> {
        let answer = self.enqueue([(item, weight)]).remove(0);
        answer.await.unwrap_or(Err(Stopping.into()))
    }
}

impl<T: Send + 'static, R: Send + 'static> Batcher<T, R> {
    /// `serve` answers each item by itself. Those that it returns go back to the front of the queue.
    pub fn serving<F>(
        lanes: Lanes,
        serve: impl Fn(Batch<T, R>) -> F + Send + Sync + 'static,
    ) -> Arc<Self>
    where
        F: Future<Output = Batch<T, R>> + Send + 'static,
    {
        let queue = Queue {
            waiting: VecDeque::new(),
            busy_lanes: 0,
        };
        Arc::new(Self {
            queue: Mutex::new(queue),
            lanes,
            serve: Box::new(move |batch| Box::pin(serve(batch))),
        })
    }

    /// Queues items, each with its weight, next to each other.
    pub fn enqueue(
        self: &Arc<Self>,
        items: impl IntoIterator<Item = (T, usize)>,
    ) -> Vec<oneshot::Receiver<R>> {
        let (mut queue, mut answers) = (self.queue.lock(), Vec::new());
        for (item, weight) in items {
            let (done, answer) = oneshot::channel();
            queue.waiting.push_back(Waiting { item, weight, done });
            answers.push(answer);
        }
        self.dispatch(&mut queue);
        answers
    }

    /// Starts a batch on each lane that has enough to carry.
    fn dispatch(self: &Arc<Self>, queue: &mut Queue<T, R>) {
        while !queue.waiting.is_empty() && queue.busy_lanes < self.lanes.most {
            let mut weight = 0;
            let fits = |waiting: &&Waiting<T, R>| {
                weight += waiting.weight;
                weight <= self.lanes.max_weight
            };
            let count = queue.waiting.iter().take_while(fits).count().max(1);
            if count == queue.waiting.len() && queue.busy_lanes >= self.lanes.eager {
                return;
            }
            let batch = queue.waiting.drain(..count).collect();
            let (batcher, served) = (self.clone(), (self.serve)(batch));
            queue.busy_lanes += 1;
            tokio::spawn(async move {
                let unanswered = served.await;
                let mut queue = batcher.queue.lock();
                for waiting in unanswered.into_iter().rev() {
                    queue.waiting.push_front(waiting);
                }
                queue.busy_lanes -= 1;
                batcher.dispatch(&mut queue);
            });
        }
    }
}
