# Each target installs the system packages that it lacks, and says so first.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
PREFIX ?= /usr/local
FUZZTIME ?= 10s

# The released commits, which make compat holds the tree against.
RELEASES := 5b9f0d4

LINT_VERSION := v2.15.0
NATS_VERSION := v2.15.3
# Tools are kept by version, so that raising one installs it anew.
GOLANGCI_LINT ?= bin/golangci-lint-$(LINT_VERSION)/golangci-lint
NATS_SERVER ?= bin/nats-server-$(NATS_VERSION)/nats-server

NODE_TOOLS := sdk/node/node_modules/.package-lock.json
NODE_LIBRARY := sdk/node/dist/index.js

# Go turns cgo off where it finds no compiler, and libzmq needs it.
export CGO_ENABLED := 1

.PHONY: help run build install test compat lint lint-sdk fuzz chaos powerloss bench dist check-dist clean
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-11s %s\n", $$1, $$2 }' Makefile

run: build ## Build and serve; ARGS go to titanic serve
	bin/titanic serve $(ARGS)

build: ## Write bin/titanic
	@scripts/deps.sh build
	go build -ldflags '-X main.version=$(VERSION)' -o bin/titanic ./cmd/titanic

install: build ## Copy titanic to PREFIX/bin (/usr/local/bin)
	@scripts/install.sh bin/titanic '$(DESTDIR)$(PREFIX)/bin'

# No cached results: Go cannot see what the programs that tests start depend on.
test: $(NODE_LIBRARY) ## Run the tests with the race detector; ARGS go to go test
	@scripts/deps.sh test
	go test -race -count 1 -p 2 -timeout 20m $(ARGS) ./...

compat: build $(RELEASES:%=bin/release-%/titanic) ## Check that programs and data of each release still work
	@scripts/deps.sh chaos
	go build -C test/compat/apidiff -o '$(CURDIR)/bin/apidiff'
	COMPAT_RELEASES='$(RELEASES:%=bin/release-%)' go test -tags compat -count 1 -timeout 20m $(ARGS) ./test/compat

lint: lint-sdk $(GOLANGCI_LINT) ## Run the linters on all code
	@scripts/deps.sh build
	go vet -tags powerloss,packaging,compat ./...
	$(GOLANGCI_LINT) run ./...
	cd test/compat/apidiff && '$(abspath $(GOLANGCI_LINT))' run ./...

lint-sdk: $(NODE_TOOLS) ## Lint and type-check only the Python and Node code
	@scripts/deps.sh lint
	flake8 sdk/python examples/python
	cd sdk/python && mypy
	cd sdk/node && npm run --silent lint

fuzz: ## Run each fuzz target that matches FUZZ for FUZZTIME (10s)
	@scripts/deps.sh build
	scripts/fuzz.sh $(FUZZTIME) '$(FUZZ)'

chaos: build ## Kill and freeze real processes under load, and check the promises
	@scripts/deps.sh chaos
	go run ./test/chaos -titanic bin/titanic $(ARGS)

powerloss: ## Cut the power to ext4 on a loop device; needs root
	@[ "$$(id -u)" = 0 ] || { echo 'error: this mounts a loop device; run: sudo env "PATH=$$PATH" make powerloss' >&2; exit 1; }
	@scripts/deps.sh powerloss
	go test -tags powerloss -count 1 -timeout 20m $(ARGS) ./store

bench: build $(NATS_SERVER) ## Compare with Redis, beanstalkd and JetStream; ARGS=-help for more
	@scripts/deps.sh bench
	go run ./test/compare -titanic bin/titanic -nats $(NATS_SERVER) $(ARGS)

dist: ## Write a tarball, a .deb and the libraries' packages to dist/
	@scripts/deps.sh dist
	packaging/dist.sh dist
	scripts/dist-sdk.sh dist

check-dist: $(NODE_TOOLS) ## Run a job from each package, go install and the libraries' install lines
	@scripts/deps.sh dist
	go test -tags packaging -count 1 -timeout 20m $(ARGS) ./packaging

clean: ## Remove what the other targets built or fetched into the tree
	rm -rf bin dist sdk/node/dist sdk/node/node_modules sdk/python/.mypy_cache

$(NODE_TOOLS): sdk/node/package-lock.json
	@scripts/deps.sh node
	cd sdk/node && npm ci --include=dev --no-audit --no-fund

$(NODE_LIBRARY): $(NODE_TOOLS) sdk/node/tsconfig.json $(wildcard sdk/node/src/*.ts)
	cd sdk/node && npm run --silent build
	@touch $@

bin/release-%/titanic:
	@git cat-file -e '$*^{commit}' || { echo 'error: the history lacks release $*; use a git clone, and if it is shallow run: git fetch --unshallow' >&2; exit 1; }
	rm -rf $(@D) && mkdir -p $(@D) && git archive $* | tar -x -C $(@D)
	go build -C $(@D) -buildvcs=false -o titanic ./cmd/titanic

bin/golangci-lint-$(LINT_VERSION)/golangci-lint:
	GOBIN='$(CURDIR)/$(@D)' CGO_ENABLED=0 go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

bin/nats-server-$(NATS_VERSION)/nats-server:
	GOBIN='$(CURDIR)/$(@D)' CGO_ENABLED=0 go install github.com/nats-io/nats-server/v2@$(NATS_VERSION)
