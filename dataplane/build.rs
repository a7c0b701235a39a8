//! Compiles the BPF programs, since stable Rust has no BPF target.

use std::env;
use std::path::PathBuf;
use std::process::Command;

const FOLDER: &str = "src/port/bpf";

fn main() {
    println!("cargo::rerun-if-changed={FOLDER}/steering.h");
    println!("cargo::rerun-if-env-changed=CLANG");
    ["xdp", "tc"].into_iter().for_each(compile);
}

fn compile(name: &str) {
    let source = format!("{FOLDER}/{name}.c");
    println!("cargo::rerun-if-changed={source}");
    let var = |name| env::var(name).unwrap_or_else(|_| panic!("cargo sets {name}"));
    let target = if var("CARGO_CFG_TARGET_ENDIAN") == "big" { "bpfeb" } else { "bpfel" };
    let status = Command::new(env::var("CLANG").unwrap_or("clang".into()))
        .args([
            "-O2",
            "-g",
            "-Wall",
            "-Werror",
            "-fdebug-compilation-dir=.",
            "-target",
            target,
            "-c",
            &source,
        ])
        // Debian keeps asm/types.h under the host's triplet, which the BPF target does not search.
        .arg(format!("-I/usr/include/{}-linux-gnu", env::consts::ARCH))
        .arg("-o")
        .arg(PathBuf::from(var("OUT_DIR")).join(format!("{name}.o")))
        .status();
    assert!(
        status.is_ok_and(|status| status.success()),
        "cannot compile {source}; install clang and libbpf-dev, as deploy/setup.sh does"
    );
}
