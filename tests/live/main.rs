//! The binary as operators run it, in network namespaces that each test makes for itself. These need root.

mod guest;
mod ipcomp;
mod lab;
mod router;
mod serial;
mod trunk;
mod trunk_tcp;
