# Each target does its own set-up. It needs Python 3.11+. On Debian it installs Rust and a C compiler, which elsewhere you must.
PYTHON ?= $(shell deploy/local/python.sh)
BIN := .venv/bin
PACKAGES := native reporting runtime storage scheme schemas network bus proofs authority subscriber sender relay cli
LOCAL := deploy/local
# The commit that released each format.
FORMAT_1 := 8aafcfe
FORMAT_2 := e9ab3c0
export PATH := $(CURDIR)/$(BIN):$(CURDIR)/build/node/bin:$(PATH)
# Many container images set this. Then each command that a test starts would compile the packages again.
unexport PYTHONDONTWRITEBYTECODE
# Cargo builds PyO3 again whenever the interpreter's path changes, so every build here names the same one.
SHARED_BUILD := PYO3_PYTHON="$(CURDIR)/$(BIN)/python"
# Cargo takes a release's crate for today's, and goes by the files' times. So it must forget each build of either.
FORGET_THE_CRATE := rm -rf native/target/release/.fingerprint/keytide-native-*

.PHONY: demo install compilers test test-set-up coverage current-age docs lint python-lint rust-lint services up down bench chaos fuzz wheels

demo: install
	$(BIN)/keytide demo

include clients/typescript/client.mk

install: .venv/installed build/typing/linked

# Editors and type checkers do not follow the package-dir mapping, so they read the packages through links.
build/typing/linked: Makefile
	mkdir -p $(@D)/keytide
	for package in $(PACKAGES); do ln -sfn ../../../$$package $(@D)/keytide/$$package; done
	touch $@

compilers:
	@$(LOCAL)/need.sh cargo cargo-web
	@$(LOCAL)/need.sh cc gcc

.venv/installed: pyproject.toml native/Cargo.toml native/Cargo.lock $(wildcard native/src/*.rs) | compilers
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "building Keytide; the first time takes a few minutes"
	$(SHARED_BUILD) $(BIN)/pip install -q -e '.[cluster]'
	touch $@

# The extras dev, docs, bench and fuzz, without building the extension again.
.venv/extra-%: pyproject.toml | .venv/installed
	$(BIN)/python -c 'import tomllib; print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]["$*"], sep="\n")' >$@.txt
	$(BIN)/pip install -q --no-compile -r $@.txt
	touch $@

# Downloads and builds run side by side, since each leaves the machine half idle.
test:
	$(MAKE) --jobs=4 --output-sync=target --no-print-directory test-set-up lint docs
	$(BIN)/pytest -n 4 --dist loadgroup

test-set-up: install services client-services current-age .venv/extra-dev build/format-1/installed build/format-2/installed

coverage: test-set-up
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest -n 3 --dist loadgroup --ignore tests/test_install.py
	$(BIN)/coverage combine -q
	$(BIN)/coverage report

# The manual as a site, in build/site. A dead link or anchor fails. To read it: .venv/bin/mkdocs serve
docs: install .venv/extra-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# One pip at a time writes to the environment.
.venv/extra-docs: | $(if $(filter test-set-up lint,$(MAKECMDGOALS)),.venv/extra-dev)

lint: python-lint rust-lint client-lint

python-lint: install .venv/extra-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	MYPYPATH=build/typing $(BIN)/mypy -p keytide
	MYPYPATH=build/typing $(BIN)/mypy examples deploy
	$(BIN)/pyright
	PYTHONPATH=build/typing $(BIN)/lint-imports

# Both crates share a directory, so what both depend on is checked once.
rust-lint: export CARGO_TARGET_DIR := $(CURDIR)/native/target
rust-lint: compilers
	$(LOCAL)/need.sh cargo-clippy rust-web-clippy
	$(LOCAL)/need.sh rustfmt rustfmt-web
	for crate in native benchmarks/ibe_peer; do (cd $$crate && cargo fmt --check && cargo clippy -q --locked -- -D warnings) || exit; done

# Varnish needs the C compiler, for its rules.
services: compilers
	$(LOCAL)/need.sh age age
	$(LOCAL)/need.sh curl curl
	$(LOCAL)/need.sh ssh-keygen openssh-client
	$(LOCAL)/need.sh setpriv util-linux
	$(LOCAL)/need.sh systemd-sysusers systemd
	$(LOCAL)/unpack.sh prometheus
	$(LOCAL)/unpack.sh nginx
	$(LOCAL)/unpack.sh varnishd varnish libjemalloc2
	$(LOCAL)/kafka.sh install
	$(LOCAL)/redis.sh install

# The tests talk to two versions of age: the system's, and the current Go release.
current-age:
	@if test -x build/go/age || command -v go >/dev/null; then $(MAKE) -s build/go/age; \
	else echo "Go is missing, so the tests use only the system's age, and not the current release too"; fi

build/go/age:
	@command -v go >/dev/null || { echo "Go is missing: install 1.25 or later" >&2; exit 1; }
	GOBIN=$(CURDIR)/build/go go install filippo.io/age/cmd/age@v1.3.2

# The releases, from this repository's history. Tests run them beside today's code.
build/format-%/installed: | .venv/installed
	rm -rf $(@D) && mkdir -p $(@D)/source
	git archive -o $(@D)/source.tar $(FORMAT_$*)
	tar -xf $(@D)/source.tar -C $(@D)/source
	$(PYTHON) -m venv --without-pip $(@D)
	$(FORGET_THE_CRATE)
	$(SHARED_BUILD) CARGO_TARGET_DIR=$(CURDIR)/native/target $(BIN)/pip --python $(@D)/bin/python install -q --no-compile $(@D)/source; \
		status=$$?; $(FORGET_THE_CRATE); exit $$status
	rm -rf $(@D)/source $(@D)/source.tar
	touch $@

# They share a target directory, where each build leaves its library under the same name.
build/format-2/installed: | build/format-1/installed

# One broker, or three with BROKERS=3.
up:
	$(LOCAL)/$(if $(filter 3,$(BROKERS)),cluster,kafka).sh start
	$(LOCAL)/redis.sh start

down:
	$(LOCAL)/kafka.sh stop
	$(LOCAL)/cluster.sh stop
	$(LOCAL)/redis.sh stop

# The sdist, and wheels for x86-64 and aarch64, into dist/. Each wheel is then installed and tried.
wheels:
	PYTHON=$(PYTHON) deploy/wheels/set_up.sh $(CURDIR)/build/wheels
	deploy/wheels/build.sh $(CURDIR)/build/wheels
	build/wheels/tools/bin/python deploy/wheels/try_out.py $(CURDIR)/build/wheels

# About an hour. BENCH="operations files" runs only those sections. It uses the tests' harness, and so their extra.
bench: install services client-services build/go/age build/format-2/installed .venv/extra-dev .venv/extra-bench
	test -x /usr/bin/time || $(LOCAL)/need.sh /usr/bin/time time
	$(LOCAL)/need.sh wrk wrk
	cd benchmarks/ibe_peer && cargo build -q --release --locked
	$(BIN)/python -m benchmarks $(BENCH)

chaos: install services .venv/extra-dev
	$(BIN)/python -m tests.faults.chaos $(CHAOS)

fuzz: install .venv/extra-dev .venv/extra-fuzz
	$(BIN)/python -m tests.fuzz.run $(FUZZ)
