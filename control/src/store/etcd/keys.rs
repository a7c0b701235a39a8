//! Reads and writes the keys below the prefix.

use std::time::Duration;

use etcd_client::{Client, Compare, CompareOp, GetOptions, GetResponse, SortOrder, SortTarget, Txn, TxnOp};

use super::connection::{Connection, TIMEOUT};
use super::layout::{Snapshot, Stamp, VERSION, VERSION_KEY, Write};
use crate::config::{Config, ConfigError, EtcdTable, Invalid, MAX_FILE_BYTES};
use crate::refusal::Refusal;

const FETCH_TIMEOUT: Duration = Duration::from_secs(15);
/// etcd takes 128 operations and 1.5 MiB in one transaction, unless it is told otherwise.
const MAX_OPERATIONS: usize = 100;
const MAX_TRANSACTION_BYTES: usize = 1 << 20;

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

    fn get(&mut self, time_limit: Duration, options: GetOptions) -> Result<GetResponse, Refusal> {
        self.connection.request(time_limit, async |client: Client| {
            let mut keys = client.kv_client().max_decoding_message_size(2 * MAX_FILE_BYTES as usize);
            keys.get(self.prefix.as_str(), Some(options.clone().with_prefix())).await
        })
    }

    /// Like every read here it needs a quorum, so an answer shows that a write is likely to succeed.
    pub(super) fn stamp(&mut self) -> Result<Stamp, Refusal> {
        let newest = GetOptions::new().with_sort(SortTarget::Mod, SortOrder::Descend).with_limit(1);
        Ok(Stamp::of(&self.get(TIMEOUT, newest.with_keys_only())?))
    }

    pub(super) fn fetch(&mut self) -> Result<Snapshot, Refusal> {
        let all = self.get(FETCH_TIMEOUT, GetOptions::new())?;
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let values =
            all.kvs().iter().map(|pair| (text(&pair.key()[self.prefix.len()..]), text(pair.value())));
        Ok(Snapshot { values: values.collect(), stamp: Some(Stamp::of(&all)) })
    }

    /// Writes in as few transactions as etcd allows, each only if nothing has changed since `known`.
    pub(super) fn write(&mut self, known: &mut Snapshot, writes: Vec<Write>) -> Result<(), Refusal> {
        let mut batch = Vec::new();
        let mut bytes = 0;
        for write in writes {
            let size = write.1.as_ref().map_or(0, String::len);
            if batch.len() == MAX_OPERATIONS || bytes + size > MAX_TRANSACTION_BYTES {
                self.transact(known, std::mem::take(&mut batch))?;
                bytes = 0;
            }
            bytes += size;
            batch.push(write);
        }
        self.transact(known, batch)
    }

    fn transact(&mut self, known: &mut Snapshot, mut writes: Vec<Write>) -> Result<(), Refusal> {
        // A deleted key has no revision to compare, so this put lets other writers notice a delete.
        writes.push((VERSION_KEY.to_owned(), Some(VERSION.to_owned())));
        let operations = writes.iter().map(|(key, value)| match value {
            Some(value) => TxnOp::put(format!("{}{key}", self.prefix), value.as_str(), None),
            None => TxnOp::delete(format!("{}{key}", self.prefix), None),
        });
        let last_put = known.stamp.ok_or(Refusal::LostRace)?.last_put;
        let unchanged =
            Compare::mod_revision(self.prefix.as_str(), CompareOp::Less, last_put + 1).with_prefix();
        let transaction = Txn::new().when([unchanged]).and_then(operations.collect::<Vec<_>>());
        let answer =
            self.connection.request_once(TIMEOUT, async |mut client: Client| client.txn(transaction).await);
        let answer = answer.map_err(Refusal::Unconfirmed)?;
        if !answer.succeeded() {
            return Err(Refusal::LostRace);
        }
        writes.into_iter().for_each(|write| known.note(write));
        let last_put = answer.header().map_or(0, |header| header.revision());
        known.stamp = Some(Stamp { last_put, keys: known.values.len() as i64 });
        Ok(())
    }
}

impl Stamp {
    fn of(response: &GetResponse) -> Self {
        let last_put = response.kvs().iter().map(|pair| pair.mod_revision()).max();
        Self { last_put: last_put.unwrap_or_default(), keys: response.count() }
    }
}
