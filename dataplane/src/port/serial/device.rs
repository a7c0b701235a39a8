//! Opening a tty, or a terminal server's TCP port.

use std::fs::File;
use std::io;
use std::net::{TcpStream, ToSocketAddrs};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use slimwire_links::stream::{DEFAULT_SPEED, Device, FlowControl, Settings, XOFF, XON};
use socket2::{SockRef, TcpKeepalive};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const KEEPALIVE: Duration = Duration::from_secs(5);
/// A socket is ready for more when it holds less than this, as a tty is.
const UNSENT_BYTES: u32 = 256;

/// Opens a device in non-blocking mode.
pub(super) fn open(settings: &Settings) -> io::Result<File> {
    match &settings.device {
        Device::Tty(path) => open_tty(path, settings.speed.unwrap_or(DEFAULT_SPEED), settings.flow_control),
        Device::Tcp(address) => connect(address),
    }
}

fn open_tty(path: &Path, speed: u32, flow_control: FlowControl) -> io::Result<File> {
    nix::ioctl_read_bad!(get_attributes, libc::TCGETS2, libc::termios2);
    nix::ioctl_write_ptr_bad!(set_attributes, libc::TCSETS2, libc::termios2);

    let tty =
        File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK | libc::O_NOCTTY).open(path)?;
    tty.try_lock().map_err(|_| io::Error::other("another program has locked it"))?;
    // SAFETY: the struct holds only integers, for which zero is valid.
    let mut mode: libc::termios2 = unsafe { std::mem::zeroed() };
    // SAFETY: the descriptor is open, and this request writes one `termios2`.
    unsafe { get_attributes(tty.as_raw_fd(), &mut mode) }.map_err(|_| io::Error::other("it is not a tty"))?;

    // Raw 8N1 at any speed, ignoring carrier detect, which a three-wire cable lacks.
    mode.c_cflag = libc::CS8 | libc::CREAD | libc::CLOCAL | libc::HUPCL | libc::BOTHER;
    (mode.c_iflag, mode.c_oflag, mode.c_lflag) = (libc::IGNBRK, 0, 0);
    (mode.c_ispeed, mode.c_ospeed) = (speed, speed);
    (mode.c_cc[libc::VMIN], mode.c_cc[libc::VTIME]) = (1, 0);
    (mode.c_cc[libc::VSTART], mode.c_cc[libc::VSTOP]) = (XON, XOFF);
    match flow_control {
        FlowControl::None => {}
        FlowControl::RtsCts => mode.c_cflag |= libc::CRTSCTS,
        FlowControl::XonXoff => mode.c_iflag |= libc::IXON | libc::IXOFF,
    }
    // SAFETY: the descriptor is open, and this request reads one `termios2`.
    unsafe { set_attributes(tty.as_raw_fd(), &mode) }?;
    Ok(tty)
}

fn connect(address: &str) -> io::Result<File> {
    let mut outcome = Err(io::ErrorKind::AddrNotAvailable.into());
    for address in address.to_socket_addrs()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, CONNECT_TIMEOUT));
    }
    let stream = outcome?;
    stream.set_nodelay(true)?;
    stream.set_nonblocking(true)?;
    let socket = SockRef::from(&stream);
    socket.set_tcp_notsent_lowat(UNSENT_BYTES)?;
    // A server that lost power says nothing, and CSLIP has no echoes to notice that.
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE))?;
    socket.set_tcp_user_timeout(Some(KEEPALIVE * 6))?;
    Ok(OwnedFd::from(stream).into())
}
