//! A network namespace, and commands in it.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{PATIENCE, wait_for};

/// It is deleted with its last clone.
#[derive(Clone)]
pub(crate) struct Namespace(Arc<Name>);

struct Name(String);

impl Namespace {
    pub(crate) fn new() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("slimwire-test-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let made =
            Command::new("ip").args(["netns", "add", &name]).status().is_ok_and(|status| status.success());
        assert!(made, "this test cannot run: it needs root and iproute2, which `make test` sees to");
        let namespace = Self(Arc::new(Name(name)));
        namespace.sh(
            "ip link set lo up; echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad
                      echo 0 > /proc/sys/net/ipv4/icmp_ratelimit; echo 0 > /proc/sys/net/ipv6/icmp/ratelimit",
        );
        namespace
    }

    pub(crate) fn name(&self) -> &str {
        &self.0.0
    }

    /// Joins two namespaces with a veth pair, which is up.
    pub(crate) fn cable(&self, here: &str, other: &Self, there: &str, queues: usize) {
        let queues = format!("numrxqueues {queues} numtxqueues {queues}");
        self.sh(&format!(
            "ip link add name {here} {queues} type veth peer name {there} {queues} netns {}",
            other.name()
        ));
        for (namespace, end) in [(self, here), (other, there)] {
            // With checksum offload, veth would hand over packets whose checksums are unfinished.
            namespace.sh(&format!("ethtool -K {end} tx off rxvlan off; ip link set dev {end} up"));
        }
        for (namespace, end) in [(self, here), (other, there)] {
            wait_for("a carrier", || namespace.sh(&format!("ip -6 addr show dev {end}")).contains("fe80"));
        }
    }

    pub(crate) fn command(&self, program: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", self.name(), program]).stdin(Stdio::null());
        command
    }

    /// Runs a shell script that must succeed, and returns what it printed.
    #[track_caller]
    pub(crate) fn sh(&self, script: &str) -> String {
        self.try_sh(script).unwrap_or_else(|printed| panic!("`{script}` failed:\n{printed}"))
    }

    pub(crate) fn try_sh(&self, script: &str) -> Result<String, String> {
        let output = self.command("timeout").args(["60", "sh", "-ec", script]).output().unwrap();
        let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
        if output.status.success() {
            Ok(stdout)
        } else {
            Err(stdout + &String::from_utf8_lossy(&output.stderr))
        }
    }

    /// Starts one shell command in the background.
    pub(crate) fn spawn(&self, command: &str) -> Process {
        Process(self.command("sh").args(["-c", &format!("exec {command}")]).spawn().unwrap())
    }

    /// Runs `work` on a thread inside the namespace. Sockets that it makes stay there.
    pub(crate) fn enter<R: Send>(&self, work: impl FnOnce() -> R + Send) -> R {
        let inside = || {
            setns(File::open(format!("/run/netns/{}", self.name())).unwrap(), CloneFlags::CLONE_NEWNET)
                .unwrap();
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join())
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub(crate) fn mac(&self, interface: &str) -> String {
        self.sh(&format!("cat /sys/class/net/{interface}/address")).trim().into()
    }

    /// One of the kernel's counters for an interface, such as `rx_packets`. For the WAN's bytes, see `Lab::wan_bytes`.
    pub(crate) fn statistic(&self, interface: &str, name: &str) -> u64 {
        self.sh(&format!("cat /sys/class/net/{interface}/statistics/{name}")).trim().parse().unwrap()
    }

    /// Whether one ping is answered within a second.
    pub(crate) fn reaches(&self, address: &str) -> bool {
        self.try_sh(&format!("ping -n -c 1 -W 1 {address}")).is_ok()
    }

    /// Sends `data` over TCP to an address of `receiver`, and checks that it arrives intact.
    pub(crate) fn transfer(&self, receiver: &Self, address: &str, data: &[u8]) {
        let listener = receiver.enter(|| TcpListener::bind((address.parse::<IpAddr>().unwrap(), 0)).unwrap());
        let to = listener.local_addr().unwrap();
        let mut outgoing = self.enter(|| TcpStream::connect_timeout(&to, PATIENCE).expect("a connection"));
        let (mut incoming, _) = listener.accept().unwrap();
        outgoing.set_write_timeout(Some(PATIENCE)).unwrap();
        incoming.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut arrived = Vec::new();
        thread::scope(|scope| {
            scope.spawn(move || outgoing.write_all(data).expect("room to send"));
            incoming.read_to_end(&mut arrived).expect("the rest of the transfer");
        });
        assert!(
            arrived == data,
            "{} bytes were sent to {address}, and {} other ones arrived",
            data.len(),
            arrived.len()
        );
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        let _ = Command::new("ip").args(["netns", "delete", &self.0]).status();
    }
}

/// It is killed when dropped.
pub(crate) struct Process(pub Child);

impl Process {
    pub(crate) fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.0.id() as i32), signal).unwrap();
    }

    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        wait_for("a process to end", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
