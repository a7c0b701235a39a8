//! The binary as users run it, in the tests that need no root.

mod captures;
mod ipcomp;
mod lowpan;
mod support;
mod vj;
