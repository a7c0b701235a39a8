//! Debian's etcd, each member in a namespace of its own, on a switch that hubs plug into.

use std::sync::atomic::{AtomicU8, Ordering};

use serde_json::Value;
use tempfile::TempDir;

use crate::lab::{Namespace, Process, wait_for};

/// Signs `member` for the first member's address, and `hub` for clients. `stranger` signs nothing.
const MAKE_CERTIFICATES: &str = "
    make() { name=$1; shift; openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \
        -subj /CN=$name -keyout $name.key -out $name.pem \"$@\"; }
    make ca; make stranger
    signed='-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE'
    make member $signed -addext subjectAltName=IP:203.0.113.1; make hub $signed";

pub(crate) struct Cluster {
    members: Vec<(Namespace, Option<Process>)>,
    switch: Namespace,
    plugs: AtomicU8,
    scheme: &'static str,
    pub folder: TempDir,
}

/// A place on the switch.
pub(crate) struct Plug(u8);

impl Cluster {
    pub(crate) fn plain(size: usize) -> Self {
        Self::start(size, "http")
    }

    /// One member, which speaks TLS and wants a client certificate.
    pub(crate) fn with_tls() -> Self {
        Self::start(1, "https")
    }

    fn start(size: usize, scheme: &'static str) -> Self {
        let (switch, folder) = (Namespace::new(), TempDir::new().unwrap());
        switch.sh("ip link add switch up type bridge");
        let mut cluster = Self { members: Vec::new(), switch, plugs: AtomicU8::new(1), scheme, folder };
        let mut tls = "";
        if scheme == "https" {
            cluster.switch.sh(&format!("cd {:?}; {MAKE_CERTIFICATES}", cluster.folder.path()));
            // Its tokens expire, as they do between the changes of a real network.
            tls = "--cert-file member.pem --key-file member.key --client-cert-auth --trusted-ca-file ca.pem \
                   --bcrypt-cost 4 --auth-token jwt,priv-key=member.key,sign-method=ES256,ttl=2s";
        }
        let peers: Vec<_> = (1..=size).map(|n| format!("m{n}=http://203.0.113.{n}:2380")).collect();
        for n in 1..=size {
            let namespace = Namespace::new();
            cluster.plug_in(&namespace);
            let (client, peer) =
                (format!("{scheme}://203.0.113.{n}:2379"), format!("http://203.0.113.{n}:2380"));
            let process = namespace.spawn(&format!(
                "env -C {:?} etcd --name m{n} --initial-cluster {} --unsafe-no-fsync {tls} \
                 --listen-client-urls {client} --advertise-client-urls {client} \
                 --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} 2> /dev/null",
                cluster.folder.path(),
                peers.join(","),
            ));
            cluster.members.push((namespace, Some(process)));
        }
        wait_for("etcd, which needs etcd-server and etcd-client", || {
            cluster.try_ctl("endpoint health").is_ok()
        });
        cluster
    }

    pub(crate) fn plug_in(&self, namespace: &Namespace) -> Plug {
        let plug = Plug(self.plugs.fetch_add(1, Ordering::Relaxed));
        self.switch.cable(&format!("p{}", plug.0), namespace, "office0", 1);
        namespace.sh(&format!("ip addr add 203.0.113.{}/24 dev office0", plug.0));
        self.connect(&plug, true);
        plug
    }

    /// Without a connection, packets vanish and the carrier stays.
    pub(crate) fn connect(&self, plug: &Plug, is_connected: bool) {
        let setting = if is_connected { "master switch" } else { "nomaster" };
        self.switch.sh(&format!("ip link set dev p{} {setting}", plug.0));
    }

    fn endpoints(&self) -> Vec<String> {
        (1..=self.members.len()).map(|n| format!("{}://203.0.113.{n}:2379", self.scheme)).collect()
    }

    /// The `[etcd]` table for a hub, which tries the members from `first` on.
    pub(crate) fn table(&self, first: usize) -> String {
        let mut endpoints = self.endpoints();
        endpoints.rotate_left(first);
        format!("[etcd]\nendpoints = {endpoints:?}\n")
    }

    /// Runs `etcdctl` against the members that live.
    #[track_caller]
    pub(crate) fn ctl(&self, arguments: &str) -> String {
        self.try_ctl(arguments).unwrap()
    }

    fn try_ctl(&self, arguments: &str) -> Result<String, String> {
        let living = self.members.iter().zip(self.endpoints()).filter(|((_, process), _)| process.is_some());
        let (members, endpoints): (Vec<_>, Vec<_>) = living.unzip();
        let tls = if self.scheme == "https" { "--cacert ca.pem --cert hub.pem --key hub.key" } else { "" };
        let (folder, endpoints) = (self.folder.path(), endpoints.join(","));
        members[0].0.try_sh(&format!("cd {folder:?}; etcdctl --endpoints {endpoints} {tls} {arguments}"))
    }

    /// Its place among the members, while all live.
    pub(crate) fn leader(&self) -> usize {
        let mut leader = None;
        wait_for("a leader", || {
            let all: Vec<Value> = serde_json::from_str(&self.ctl("endpoint status -w json")).unwrap();
            leader = all.iter().position(|it| it["Status"]["leader"] == it["Status"]["header"]["member_id"]);
            leader.is_some()
        });
        leader.unwrap()
    }

    pub(crate) fn kill(&mut self, member: usize) {
        self.members[member].1 = None;
    }
}
