# The live tests make network namespaces, so test programs run as root. Cargo itself need not.
ifneq ($(shell id -u),0)
AS_ROOT := --config 'target."cfg(unix)".runner = ["$(CURDIR)/tests/as-root"]'
endif

.PHONY: bench bench-keyed budgets build compat deb demo full-table fuzz lint lua-types nics queues soak test weather

build:
	deploy/setup.sh build
	cargo build --release --locked

deb: build
	deploy/debian/build "$${CARGO_TARGET_DIR:-target}/release/slimwire" target/debian

demo: build
	cargo run --release --locked --quiet -- demo

# The fetch gets the crates that only `cargo metadata` needs, which a test would otherwise download as root.
test:
	deploy/setup.sh test
	cargo fetch --locked --target host-tuple
	cargo test --workspace --locked $(AS_ROOT)

# Runs trunks against release 2ed0c7b. SLIMWIRE_RELEASED may name its binary, which is otherwise built from git history.
compat:
	deploy/setup.sh test
	released=$${SLIMWIRE_RELEASED:-$$(tests/build-release)} && SLIMWIRE_RELEASED=$$(realpath "$$released") \
		cargo test --workspace --locked --test live $(AS_ROOT) -- --ignored compat::

# Runs the binary under QEMU on emulated NICs, one guest at a time.
nics:
	deploy/setup.sh test
	cargo test --workspace --locked --test live $(AS_ROOT) -- --ignored --test-threads 1 nics::

# Measures how a router with 900,000 routes follows changes.
full-table:
	deploy/setup.sh test
	cargo test --release --locked --test live $(AS_ROOT) -- --ignored --nocapture a_full_bgp_table

lint:
	deploy/setup.sh lint
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	git grep -lE '^#!.*/(ba)?sh$$' | xargs shellcheck
	cd deploy/wireshark && luacheck --quiet slimwire.lua
	npm ci --no-audit --no-fund --ignore-scripts
	npm run --silent lint

# Debian has no type checker for Lua, so this one comes from conda-forge, by micromamba.
lua-types:
	[ -x target/lua/bin/lua-language-server ] || micromamba create --quiet -y -p "$(CURDIR)/target/lua" -c conda-forge lua-language-server
	target/lua/bin/lua-language-server --check "$(CURDIR)/deploy/wireshark" --checklevel Warning --logpath "$(CURDIR)/target/lua/log"

weather:
	deploy/setup.sh build
	cargo test --release --locked -p slimwire-links --lib trunk::tests -- --include-ignored --nocapture

bench:
	deploy/setup.sh test
	cargo build --release --locked
	cargo run --release --locked -p slimwire-benches

# Measures a keyed trunk beside wireguard-go, and the restart of a hub with 10,000 keyed sites.
bench-keyed:
	deploy/setup.sh test
	cargo test --release --locked --test live $(AS_ROOT) -- --ignored --nocapture --test-threads 1 keyed::wireguard keyed::hub_restart

# Counts the instructions of a packet's whole path under valgrind, and fails if any count is over its budget.
budgets:
	deploy/setup.sh test
	cargo run --release --locked -p slimwire-benches --no-default-features -- path path-keyed --instructions

fuzz:
	deploy/setup.sh build
	fuzz/run

queues:
	deploy/setup.sh test
	cargo test --workspace --locked --test live $(AS_ROOT) -- --ignored --nocapture --test-threads 1 queues::

soak:
	deploy/setup.sh test
	cargo test --locked --test live $(AS_ROOT) -- --ignored --nocapture soak:: keyed::rekeying
