//! Reads and writes the keys below the prefix.

use std::time::Duration;

use etcd_client::{Client, Compare, CompareOp, EventType, GetOptions, KeyValue, Txn, TxnOp};
use etcd_client::{WatchOptions, WatchResponse, WatchStream};

use super::connection::{Connection, TIMEOUT};
use super::layout::{VERSION, VERSION_KEY, Write};
use super::mirror::Mirror;
use crate::config::{Config, ConfigError, EtcdTable, Invalid, MAX_FILE_BYTES};
use crate::refusal::Refusal;
use crate::store::KeyEvent;

const FETCH_TIMEOUT: Duration = Duration::from_secs(15);
/// etcd takes 128 operations and 1.5 MiB in one transaction, unless it is told otherwise.
const MAX_OPERATIONS: usize = 100;
const MAX_TRANSACTION_BYTES: usize = 1 << 20;
const MAX_MESSAGE_BYTES: usize = 2 * MAX_FILE_BYTES as usize;

/// The keys below one prefix of one cluster.
#[derive(Clone)]
pub(super) struct Keys {
    pub(super) connection: Connection,
    pub(super) prefix: String,
}

impl Keys {
    pub(super) fn new(config: &Config, table: &EtcdTable) -> Result<Self, ConfigError> {
        let connection = Connection::new(table).map_err(|fault| config.source.locate(fault.under("etcd")))?;
        Ok(Self { connection, prefix: table.prefix.clone() })
    }

    pub(super) fn invalid(&self, fault: Invalid) -> Refusal {
        Refusal::StoreInvalid(self.prefix.clone(), fault)
    }

    /// The revision of the last write by any hub. It reads one key, and like every read here it needs a quorum, so
    /// an answer shows that a write is likely to succeed.
    pub(super) fn last_write(&mut self) -> Result<i64, Refusal> {
        let key = format!("{}{VERSION_KEY}", self.prefix);
        let found = self
            .connection
            .request(TIMEOUT, async |mut client: Client| client.get(key.as_str(), None).await)?;
        Ok(found.kvs().first().map_or(0, KeyValue::mod_revision))
    }

    /// Reads all the keys into the mirror.
    pub(super) fn fetch(&mut self, mirror: &mut Mirror) -> Result<(), Refusal> {
        let all = self.connection.request(FETCH_TIMEOUT, async |client: Client| {
            let mut keys = client.kv_client().max_decoding_message_size(MAX_MESSAGE_BYTES);
            keys.get(self.prefix.as_str(), Some(GetOptions::new().with_prefix())).await
        })?;
        let keys = all.kvs().iter().map(|pair| event(&self.prefix, pair, EventType::Put));
        mirror.replace(keys.collect(), all.header().map_or(0, |header| header.revision()));
        Ok(())
    }

    /// Opens a watch on the prefix. It starts at a past revision, or now if `start` is 0.
    pub(super) fn watch(&mut self, start: i64) -> Result<WatchStream, String> {
        self.connection
            .request_once(TIMEOUT, async |client: Client| open_watch(client, &self.prefix, start).await)
    }

    /// Replays into the mirror the changes that it lacks, up to revision `end`. It fails if they have been compacted.
    pub(super) fn replay(&mut self, mirror: &mut Mirror, end: i64) -> Result<(), String> {
        let start = mirror.revision.ok_or("the keys have not been fetched")? + 1;
        self.connection.request_once(TIMEOUT, async |client: Client| {
            let mut stream = open_watch(client, &self.prefix, start).await?;
            while mirror.revision < Some(end) {
                mirror.follow(events(&self.prefix, &next_message(&mut stream).await?));
            }
            Ok(())
        })
    }

    /// Writes in as few transactions as etcd allows. Each fails if another hub has written since the mirror was read.
    pub(super) fn write(&mut self, mirror: &mut Mirror, writes: Vec<Write>) -> Result<(), Refusal> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        for write in writes {
            let size = write.1.as_ref().map_or(0, String::len);
            if batch.len() == MAX_OPERATIONS || bytes + size > MAX_TRANSACTION_BYTES {
                self.transact(mirror, std::mem::take(&mut batch))?;
                bytes = 0;
            }
            bytes += size;
            batch.push(write);
        }
        self.transact(mirror, batch)
    }

    fn transact(&mut self, mirror: &mut Mirror, mut writes: Vec<Write>) -> Result<(), Refusal> {
        // Every hub puts this key with each write, so comparing it detects them all without a scan of the prefix.
        writes.push((VERSION_KEY.to_owned(), Some(VERSION.to_owned())));
        let full = |key: &str| format!("{}{key}", self.prefix);
        let unchanged = writes
            .iter()
            .map(|(key, _)| Compare::mod_revision(full(key), CompareOp::Equal, mirror.mod_revision(key)));
        let operations = writes.iter().map(|(key, value)| match value {
            Some(value) => TxnOp::put(full(key), value.as_str(), None),
            None => TxnOp::delete(full(key), None),
        });
        let transaction = Txn::new().when(Vec::from_iter(unchanged)).and_then(Vec::from_iter(operations));
        let answer =
            self.connection.request_once(TIMEOUT, async |mut client: Client| client.txn(transaction).await);
        let answer = answer.map_err(Refusal::Unconfirmed)?;
        if !answer.succeeded() {
            return Err(Refusal::LostRace);
        }
        let revision = answer.header().map_or(0, |header| header.revision());
        writes.into_iter().for_each(|write| mirror.record(write, revision));
        Ok(())
    }
}

async fn open_watch(client: Client, prefix: &str, start: i64) -> Result<WatchStream, etcd_client::Error> {
    let options = WatchOptions::new().with_prefix().with_start_revision(start);
    let mut watcher = client.watch_client().max_decoding_message_size(MAX_MESSAGE_BYTES);
    let mut stream = watcher.watch(prefix, Some(options)).await?;
    // The first message says whether the watch was accepted. An expired token shows nowhere else, and only an error
    // makes the connection log in again.
    next_message(&mut stream).await.map(|_| stream)
}

/// The next message of a watch, or an error once the watch has ended.
pub(super) async fn next_message(stream: &mut WatchStream) -> Result<WatchResponse, etcd_client::Error> {
    let message = stream.message().await?.filter(|message| !message.canceled());
    message.ok_or_else(|| etcd_client::Error::WatchError("etcd ended the watch".into()))
}

pub(super) fn events(prefix: &str, message: &WatchResponse) -> Vec<KeyEvent> {
    message.events().iter().filter_map(|it| Some(event(prefix, it.kv()?, it.event_type()))).collect()
}

fn event(prefix: &str, pair: &KeyValue, kind: EventType) -> KeyEvent {
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    KeyEvent {
        key: text(pair.key().get(prefix.len()..).unwrap_or_default()),
        value: (kind == EventType::Put).then(|| text(pair.value())),
        revision: pair.mod_revision(),
    }
}
