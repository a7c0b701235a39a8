//! A program written against release 2ed0c7b. It stops compiling if a public item, signature, field, variant, constant
//! or trait implementation of that release changes.

#![allow(dead_code, unused_imports, clippy::all, reason = "the compiler makes the checks, and nothing runs")]

use slimwire_codecs::*;

include!("2ed0c7b.rs");
