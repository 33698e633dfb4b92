# Everything builds as the user. Only what needs root runs through sudo.

CARGO ?= cargo
TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
AS_ROOT := $(CURDIR)/deploy/as-root.sh
TEST_RUNNER := --config 'target."cfg(all())".runner = ["$(AS_ROOT)", "--if-testbed"]'

.PHONY: build demo test lint

build:
	deploy/setup.sh build
	$(CARGO) build --locked --release -p shunt-cli

# `make demo ARGS=--shell` opens a shell beside the server.
demo: build
	deploy/setup.sh demo
	'$(AS_ROOT)' '$(TARGET_DIR)/release/shunt' demo $(ARGS)

# `make test ARGS=cookies` runs the tests whose names contain "cookies".
test: lint
	deploy/setup.sh test
	$(CARGO) test --locked --workspace --all-features --no-fail-fast $(TEST_RUNNER) $(ARGS)

lint:
	deploy/setup.sh build lint
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets --all-features -- -D warnings
