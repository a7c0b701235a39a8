//! The connection to an etcd cluster. It uses one member at a time, and moves to the next when that one fails.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use etcd_client::{Certificate, Client, ConnectOptions, Identity, TlsOptions};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use crate::config::{EtcdTable, Invalid};
use crate::refusal::Refusal;
use crate::text;
use crate::tls::SYSTEM_CERTIFICATES;

/// How long a member has for a small request. An election takes about one second.
pub(super) const TIMEOUT: Duration = Duration::from_secs(3);
const ELECTION_PAUSE: Duration = Duration::from_millis(100);
const MAX_FILE_BYTES: u64 = 1 << 20;

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) runtime: Arc<Runtime>,
    members: Vec<String>,
    options: ConnectOptions,
    /// The connection to the first of `members`.
    client: Option<Client>,
}

impl Connection {
    /// Reads the certificates and the password. It connects only when it is first used.
    pub(super) fn new(table: &EtcdTable) -> Result<Self, Invalid> {
        let mut options = ConnectOptions::new().with_connect_timeout(TIMEOUT).with_require_leader(true);
        if let Some((user, file)) = table.user.as_ref().zip(table.password_file.as_ref()) {
            options = options.with_user(user, read("password_file", file)?.trim_matches('\n'));
        }
        if table.uses_tls() {
            let authority =
                read("ca_file", table.ca_file.as_deref().unwrap_or(SYSTEM_CERTIFICATES.as_ref()))?;
            let mut tls = TlsOptions::new().ca_certificate(Certificate::from_pem(authority));
            if let Some((cert, key)) = table.cert_file.as_ref().zip(table.key_file.as_ref()) {
                tls = tls.identity(Identity::from_pem(read("cert_file", cert)?, read("key_file", key)?));
            }
            options = options.with_tls(tls);
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|cause| Invalid::new(cause, "raise the limit on open files"))?;
        let members = table.endpoints.iter().map(ToString::to_string).collect();
        Ok(Self { runtime: Arc::new(runtime), members, options, client: None })
    }

    /// Makes a request that is safe to repeat, of each member in turn until one answers.
    pub(super) fn request<T>(
        &mut self,
        time_limit: Duration,
        request: impl AsyncFn(Client) -> Result<T, etcd_client::Error>,
    ) -> Result<T, Refusal> {
        // A connection that is already open may have failed only because it is stale, so its member gets a second try.
        let mut tries = self.members.len() + usize::from(self.client.is_some());
        let (started, mut is_electing) = (Instant::now(), false);
        loop {
            let cause = match self.request_once(time_limit, &request) {
                Ok(answer) => return Ok(answer),
                Err(cause) => cause,
            };
            tries = tries.saturating_sub(1);
            // etcd says "no leader" or "leader changed", with the same status as for any other outage.
            is_electing |= cause.contains(" leader");
            match tries {
                0 if is_electing && started.elapsed() < TIMEOUT => std::thread::sleep(ELECTION_PAUSE),
                0 => return Err(Refusal::StoreUnavailable(cause)),
                _ => {}
            }
        }
    }

    /// Makes a request of one member. If that fails, the next request goes to another.
    pub(super) fn request_once<T>(
        &mut self,
        time_limit: Duration,
        request: impl AsyncFnOnce(Client) -> Result<T, etcd_client::Error>,
    ) -> Result<T, String> {
        let (member, open) = (&self.members[0], self.client.take());
        let outcome = self.runtime.block_on(async {
            let asking = async {
                let client = match open {
                    Some(client) => client,
                    None => Client::connect([member], Some(self.options.clone())).await?,
                };
                Ok((request(client.clone()).await?, client))
            };
            timeout(time_limit, asking)
                .await
                .map_err(|_| format!("no answer in {time_limit:?}"))?
                .map_err(explain)
        });
        let failure = |cause| format!("{member}: {cause}");
        let (answer, client) = outcome.map_err(failure).inspect_err(|_| self.members.rotate_left(1))?;
        self.client = Some(client);
        Ok(answer)
    }
}

/// The innermost cause, which is the one that names a refused connection or a bad certificate.
fn explain(error: etcd_client::Error) -> String {
    let outer: &dyn std::error::Error = match &error {
        etcd_client::Error::GRpcStatus(status) if std::error::Error::source(status).is_none() => {
            return status.message().to_owned();
        }
        etcd_client::Error::GRpcStatus(status) => status,
        etcd_client::Error::TransportError(transport) => transport,
        other => other,
    };
    std::iter::successors(Some(outer), |error| error.source()).last().unwrap_or(outer).to_string()
}

fn read(key: &str, path: &Path) -> Result<String, Invalid> {
    let bytes = text::read(path, MAX_FILE_BYTES).map_err(|cause| Invalid::unusable(key, path, &cause))?;
    text::decode(&bytes).map_err(|cause| Invalid::unusable(key, path, &cause))
}
