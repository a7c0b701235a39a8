//! The binary as operators run it, in network namespaces that each test makes for itself. These need root.

mod lab;
mod router;
mod trunk;
