//! Compiles the XDP program, since stable Rust has no BPF target.

use std::env;
use std::path::PathBuf;
use std::process::Command;

const SOURCE: &str = "src/port/xdp.c";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    println!("cargo::rerun-if-env-changed=CLANG");
    let var = |name| env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"));
    let target = if var("CARGO_CFG_TARGET_ENDIAN") == "big" { "bpfeb" } else { "bpfel" };
    let status = Command::new(env::var("CLANG").unwrap_or("clang".into()))
        .args(["-O2", "-g", "-Wall", "-Werror", "-fdebug-compilation-dir=.", "-target", target, "-c", SOURCE])
        // Debian keeps asm/types.h under the host's triplet, which the BPF target does not search.
        .arg(format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH))
        .arg("-o")
        .arg(PathBuf::from(var("OUT_DIR")).join("xdp.o"))
        .status();
    assert!(
        status.is_ok_and(|status| status.success()),
        "cannot compile {SOURCE}; install clang and libbpf-dev, as deploy/setup.sh does"
    );
}
