//! ROHC beside librohc.

mod calls;
mod ends;
#[cfg(test)]
mod interop;
mod librohc;
mod loss;
#[cfg(test)]
mod path;
mod scale;
mod speed;
mod tape;
pub(crate) mod tcp;
#[cfg(test)]
mod tcp_interop;

pub(crate) use loss::loss;
pub(crate) use scale::scale;
pub(crate) use speed::speed;
