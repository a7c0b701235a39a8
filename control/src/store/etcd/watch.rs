//! Hears of the changes that other hubs make.

use std::time::Duration;

use etcd_client::{Client, WatchOptions, WatchStream};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::connection::TIMEOUT;
use super::keys::Keys;

/// A watch on a member that was cut off just falls silent, so one that is quiet this long is opened anew.
const QUIET: Duration = Duration::from_secs(10);
const PAUSE: Duration = Duration::from_millis(500);

pub(crate) struct Watch(Keys);

impl Watch {
    pub(super) fn new(keys: Keys) -> Self {
        Self(keys)
    }

    /// Calls `catch_up` whenever something may have changed, until `stop` is closed.
    pub(crate) fn follow(mut self, mut stop: oneshot::Receiver<()>, catch_up: impl Fn()) {
        let mut stream = None;
        loop {
            // Opened before catching up, so that nothing falls between the two.
            stream = stream.or_else(|| self.open());
            catch_up();
            let news = self.0.connection.runtime.block_on(async {
                tokio::select! {
                    biased;
                    _ = &mut stop => None,
                    stream = next_change(stream.take()) => Some(stream),
                }
            });
            let Some(alive) = news else { return };
            stream = alive;
        }
    }

    fn open(&mut self) -> Option<WatchStream> {
        let Keys { connection, prefix } = &mut self.0;
        let opened = connection.request_once(TIMEOUT, async |mut client: Client| {
            let mut stream = client.watch(prefix.as_str(), Some(WatchOptions::new().with_prefix())).await?;
            // The first message says whether the watch stands. An expired token shows nowhere else, and only
            // an error brings a new connection with a new one.
            match stream.message().await? {
                Some(first) if !first.canceled() => Ok(stream),
                _ => Err(etcd_client::Error::WatchError("it was refused".into())),
            }
        });
        opened.ok()
    }
}

/// Waits for a change, and gives the stream back if it is still to be trusted.
async fn next_change(stream: Option<WatchStream>) -> Option<WatchStream> {
    if let Some(mut stream) = stream {
        match timeout(QUIET, stream.message()).await {
            Ok(Ok(Some(message))) if !message.canceled() => {
                // One catching up serves all the messages that already wait.
                while let Ok(Ok(Some(_))) = timeout(Duration::ZERO, stream.message()).await {}
                return Some(stream);
            }
            Ok(_) => {}
            Err(_) => return None,
        }
    }
    sleep(PAUSE).await;
    None
}
