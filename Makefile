# The version that the programs report. A leading v is dropped, and the default is the chart's.
override VERSION := $(or $(VERSION:v%=%),$(shell sed -n 's/^version: //p' charts/leaseguard/Chart.yaml))
# The image's name without its tag.
REPOSITORY ?= localhost/leaseguard
IMAGE ?= $(REPOSITORY):$(VERSION)
# What `make dist` and `make test-dist` build for.
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
# Which tests to run, as a pattern for `go test -run`.
RUN ?= .
# The first seed of `make chaos`.
SEED ?= 1
# Flags for `make bench` and `make experiments`, such as --help.
ARGS ?=

export CGO_ENABLED := 0

ldflags := -s -w -X github.com/leaseguard/leaseguard/internal/version.Version=$(VERSION)
daemon_packages = $(sort $(dir $(shell grep -rlE --include='*_test.go' '^//go:build .*daemons' .)))

.PHONY: help check-release build image dist generate lint test test-daemons test-dist sim figures chaos e2e bench experiments demo demo-down

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "%-14s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

check-release dist: export VERSION := $(VERSION)
check-release dist: export REPOSITORY := $(REPOSITORY)
dist test-dist: export PLATFORMS := $(PLATFORMS)
dist: export GO_LDFLAGS := $(ldflags)

check-release:
	@hack/check-release

build: check-release ## Build the programs into bin/
	go build -ldflags '$(ldflags)' -o bin/ ./cmd/...

image: check-release ## Build the container image, named IMAGE
	GOOS=linux go build -ldflags '$(ldflags)' -o bin/image-$(VERSION)/ ./cmd/leaseguard ./cmd/leaseguard-operator
	docker build --quiet --tag '$(IMAGE)' --file Dockerfile bin/image-$(VERSION)

dist: check-release ## Build a release into dist/: archives, images, the chart and install.yaml; needs Docker
	@hack/dist

generate: ## Regenerate protobuf code, CRDs, RBAC and docs/api.md
	hack/tool buf generate
	go generate ./...

lint: ## Run golangci-lint and go vet
	hack/tool golangci-lint run ./...
	go vet -tags e2e,daemons,dist ./...

test: ## Run unit, in-process and envtest tests with the race detector; needs no Docker
	hack/kind-node/programs >/dev/null
	hack/tool --path helm >/dev/null
	hack/tool --path etcdctl >/dev/null
	CGO_ENABLED=1 go test -race -count=1 -timeout 20m -run '$(RUN)' ./...

test-daemons: ## Run the tests that need root: time daemons and real file systems
	go test -tags daemons -count=1 -p 1 -run '$(RUN)' $(daemon_packages)

test-dist: ## Build a release from a clone of the last commit, and try each of its files; needs Docker
	go test -tags dist -count=1 -timeout 60m -run '$(RUN)' ./test/dist

sim: ## Run the explorer and both simulations at length
	go test -count=1 -timeout 2h -v ./test/sim/explore -deeper 1
	go test -count=1 -timeout 2h -v ./test/sim/paper -seeds 200
	go test -count=1 -timeout 2h ./test/sim/realraft -seeds 500

figures: ## Redraw the simulator's figures in docs/images
	go run ./test/sim/figures

chaos: ## Check a million requests through 500 faults on real processes; as root, also on ext4 volumes
	go test -count=1 -timeout 2h -v -run '^TestFaults$$' ./test/chaos -seed $(SEED) -faults 500 -operations 1000000 $(if $(filter 0,$(shell id -u)),-volumes)

e2e: ## Run the tests on a kind cluster; needs Docker
	go test -tags e2e -count=1 -timeout 60m -parallel 3 -v -run '$(RUN)' ./test/e2e

bench: ## Measure LeaseGuard against etcd, and rewrite docs/performance.md
	go run ./test/bench compare $(ARGS)

experiments: ## Repeat the paper's experiments on real members, and rewrite docs/performance.md
	go run ./test/bench experiments $(ARGS)

demo: ## Upgrade a cluster under load on kind, or hand off between local members without Docker
	@if docker info >/dev/null 2>&1; then \
		echo 'Compiling the demo.'; \
		go run ./test/e2e/demo up; \
	else \
		echo 'Docker is not available, so this shows the same handoff on three local members.'; \
		go run ./cmd/leaseguard dev --handoff; \
	fi

demo-down: ## Delete the demo's kind cluster
	@if docker info >/dev/null 2>&1; then \
		go run ./test/e2e/demo down; \
	else \
		echo 'Docker is not available, so there is no kind cluster to delete.'; \
	fi
