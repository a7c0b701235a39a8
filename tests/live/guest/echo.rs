//! Traffic between a host and the guest.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};

use super::{Guest, PATIENCE};
use crate::lab::Namespace;

const PORT: u16 = 7;

impl Guest {
    /// Starts sending back whatever comes over TCP.
    pub(crate) fn serve_echo(&mut self) {
        self.run(&format!("socat TCP6-LISTEN:{PORT},ipv6only=0,fork,nodelay EXEC:cat,nofork &"));
        self.wait_until(&format!("netstat -ltn | grep ':{PORT} '"));
    }

    /// Pings each way between `host` and the guest, with this many bytes of data.
    #[track_caller]
    pub(crate) fn exchange_pings(
        &mut self,
        own_address: &str,
        host: &Namespace,
        host_address: &str,
        len: usize,
    ) {
        self.run(&format!("ping -c 1 -W 30 -s {len} -I {own_address} {host_address}"));
        host.sh(&format!("ping -n -c 1 -W 30 -s {len} {own_address}"));
    }
}

/// A connection to the guest's echo server.
pub(crate) struct Echo(TcpStream);

impl Echo {
    pub(crate) fn connect(host: &Namespace, address: &str) -> Self {
        let server = (address.parse::<IpAddr>().unwrap(), PORT).into();
        let stream = host.enter(|| TcpStream::connect_timeout(&server, PATIENCE / 6)).unwrap();
        stream.set_read_timeout(Some(PATIENCE / 3)).unwrap();
        stream.set_write_timeout(Some(PATIENCE / 3)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self(stream)
    }

    /// Sends `data`, and checks that all of it comes back intact.
    #[track_caller]
    pub(crate) fn bounce(&self, data: &[u8]) {
        let mut returned = vec![0; data.len()];
        std::thread::scope(|scope| {
            scope.spawn(|| (&self.0).write_all(data).expect("room to send"));
            (&self.0).read_exact(&mut returned).expect("the rest of the echo");
        });
        assert!(returned == data, "other bytes came back");
    }
}
