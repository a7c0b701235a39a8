//! Receives the changes that other hubs make.

use std::time::Duration;

use etcd_client::WatchStream;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::connection::TIMEOUT;
use super::keys::{Keys, events, next_message};
use crate::store::Update;

/// A watch on a member that was cut off just falls silent, so one that is idle for this long is probed.
const IDLE_TIME: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) struct Watch(Keys);

impl Watch {
    pub(super) fn new(keys: Keys) -> Self {
        Self(keys)
    }

    /// Passes each change to `catch_up`, until `stop` is closed.
    pub(crate) fn follow(mut self, mut stop: oneshot::Receiver<()>, catch_up: impl Fn(Update)) {
        let mut stream = None;
        loop {
            if stream.is_none() {
                // The keys are fetched after the watch has started, so that no change falls between the two.
                stream = self.0.watch(0).ok();
                catch_up(if stream.is_some() { Update::Fetch } else { Update::Poll });
            }
            let next = self.0.connection.runtime.block_on(async {
                tokio::select! {
                    biased;
                    _ = &mut stop => None,
                    update = next_update(&self.0.prefix, stream.as_mut()) => Some(update),
                }
            });
            match next {
                Some(Some(update)) => catch_up(update),
                Some(None) => stream = None,
                None => return,
            }
        }
    }
}

/// Waits for changes. If the watch has failed, it pauses and returns `None`.
async fn next_update(prefix: &str, stream: Option<&mut WatchStream>) -> Option<Update> {
    if let Some(stream) = stream
        && let Some(update) = receive(prefix, stream).await
    {
        return Some(update);
    }
    sleep(RETRY_INTERVAL).await;
    None
}

async fn receive(prefix: &str, stream: &mut WatchStream) -> Option<Update> {
    let first = match timeout(IDLE_TIME, next_message(stream)).await {
        Ok(message) => message,
        Err(_idle) => {
            stream.request_progress().await.ok()?;
            timeout(TIMEOUT, next_message(stream)).await.ok()?
        }
    };
    let mut changes = events(prefix, &first.ok()?);
    // The messages that have already arrived are applied together.
    while let Ok(message) = timeout(Duration::ZERO, next_message(stream)).await {
        changes.extend(events(prefix, &message.ok()?));
    }
    Some(if changes.is_empty() { Update::Poll } else { Update::Events(changes) })
}
