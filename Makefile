# Everything builds as the user. Only what needs root runs through sudo.

CARGO ?= cargo
CLANG ?= clang
TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
BENCH_DIR := $(TARGET_DIR)/bench
AS_ROOT := $(CURDIR)/deploy/as-root.sh
# How many guests run at a time. Each keeps two CPUs busy.
GUESTS ?= 1
# Tests often wait for a timeout, so even a small machine runs four at a time.
RUST_TEST_THREADS ?= $(shell cpus=$$(nproc); echo $$((cpus < 4 ? 4 : cpus)))
TEST_RUNNER := --config 'target."cfg(all())".runner = ["$(AS_ROOT)", "--if-testbed"]'

# Guests run the workspace's programs. Naming the test gives both steps the same features.
define lab_test
$(CARGO) build --locked --workspace --exclude shunt-fuzz --all-features --lib --bins --example axum --example https --test $1
RUST_TEST_THREADS=$(GUESTS) $(CARGO) test --locked --workspace --exclude shunt-fuzz --all-features --test $1 $(TEST_RUNNER) $(ARGS)
endef

.PHONY: bench bench-docs build demo soak test lint deb
.PHONY: bench-vm check-arm showcase test-deploy test-hosts test-programs test-upgrade test-vm

build:
	deploy/setup.sh build
	$(CARGO) build --locked --release -p shunt-cli -p shunt-preload

# `make demo ARGS=--shell` opens a shell beside the server.
demo: build
	deploy/setup.sh demo
	'$(AS_ROOT)' '$(TARGET_DIR)/release/shunt' demo $(ARGS)

# `make test ARGS=cookies` runs the tests whose names contain "cookies".
test: lint
	deploy/setup.sh test
	RUST_TEST_THREADS=$(RUST_TEST_THREADS) $(CARGO) test --locked --workspace --exclude shunt-lab \
		--all-features --no-fail-fast $(TEST_RUNNER) $(ARGS)

# Compares Shunt with a kernel server on generated hosts. `make test-hosts SEEDS=7..8` runs one.
SEEDS ?= 0..1000
test-hosts:
	deploy/setup.sh build test
	HOST_SEEDS='$(SEEDS)' $(CARGO) test --locked --workspace --all-features --test end_to_end \
		$(TEST_RUNNER) hosts::generated -- --nocapture

# Runs many of Debian's servers under `shunt run`. `make test-programs ARGS=haproxy` runs one.
test-programs:
	deploy/setup.sh build test programs
	$(CARGO) test --locked --workspace --all-features --test programs $(TEST_RUNNER) \
		$(ARGS) -- --include-ignored

# Builds release 0.1.0 from the history, and replaces it with this build and back.
RELEASE_DIR := $(abspath $(TARGET_DIR))/release-0.1.0
test-upgrade:
	deploy/setup.sh build test
	mkdir -p '$(RELEASE_DIR)'
	git archive 0df6a6f | tar -x -C '$(RELEASE_DIR)'
	cd '$(RELEASE_DIR)' && $(CARGO) build --locked -p shunt-cli --target-dir target
	RELEASED_PROGRAM='$(RELEASE_DIR)/target/debug/shunt' $(CARGO) test --locked --workspace --all-features \
		--test end_to_end $(TEST_RUNNER) replacement::release -- --ignored

# `make bench ARGS='--quick --only keepalive'` runs one scenario briefly.
bench:
	deploy/setup.sh build bench
	$(CARGO) build --locked --release -p shunt -p shunt-cli -p shunt-bench -p shunt-instructions \
		-p shunt-preload -p shunt-testbed --lib --bins --bench engine --example axum --example echo --example async_echo
	mkdir -p '$(BENCH_DIR)'
	'$(AS_ROOT)' '$(TARGET_DIR)/release/shunt-bench' compare --out '$(BENCH_DIR)' $(ARGS)

# Counts instructions for a request on a real driver, in QEMU.
bench-vm:
	deploy/setup.sh build bench vm
	$(MAKE) bench BENCH_DIR='$(TARGET_DIR)/bench-vm' ARGS='--only instructions $(ARGS)'

# Takes 16 minutes, and little CPU.
soak:
	$(MAKE) bench BENCH_DIR='$(TARGET_DIR)/soak' ARGS='--only soak $(ARGS)'

# Puts the figures and charts of the last `make bench` into the manual.
bench-docs:
	bench/into-manual.sh '$(BENCH_DIR)' docs

lint:
	deploy/setup.sh build lint
	$(CARGO) fmt --all --check
	for multi_buffer in 0 1; do for extension in 0 1; do \
		$(CLANG) -target bpf -fsyntax-only -Wall -Wextra -Werror \
			-idirafter "/usr/include/$$(uname -m)-linux-gnu" \
			-DMULTI_BUFFER=$$multi_buffer -DEXTENSION=$$extension -DVERSION=3 \
			xdp-ebpf/bpf/*.c || exit; \
	done; done
	$(CARGO) clippy --locked --workspace --all-targets --all-features -- -D warnings

# Serves from real drivers in QEMU. `make test-vm ARGS=igb` runs the tests whose names contain "igb".
test-vm:
	deploy/setup.sh build vm
	$(call lab_test,guests)

# Installs the package under systemd, and runs the image as the DaemonSet does, in QEMU.
test-deploy:
	deploy/setup.sh build vm deb root
	$(call lab_test,deployment)

# Builds for aarch64, and runs the tests of `wire` and `tcp` under emulation.
check-arm:
	deploy/setup.sh root
	$(CARGO) vendor --locked --quiet '$(TARGET_DIR)/arm/crates'
	'$(AS_ROOT)' deploy/check-arm.sh '$(TARGET_DIR)/arm' $(ARGS)

# Fetches mini-redis, moves it over, and runs it, a pool of its clients and tonic against real clients.
showcase:
	deploy/setup.sh build showcase
	CARGO='$(CARGO)' tests/showcase/prepare.sh '$(TARGET_DIR)/showcase'
	'$(AS_ROOT)' tests/showcase/run.sh '$(TARGET_DIR)/showcase'

deb:
	deploy/setup.sh build deb
	$(CARGO) build --locked --release -p shunt-cli -p shunt-preload -p shunt-bench
	deploy/deb/build.sh '$(TARGET_DIR)/release' '$(TARGET_DIR)/deb'
