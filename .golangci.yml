version: "2"

run:
  build-tags: [e2e, daemons, dist]

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errname
    - errorlint
    - exhaustive
    - funlen
    - gocheckcompilerdirectives
    - gocognit
    - gocritic
    - godox
    - intrange
    - makezero
    - misspell
    - modernize
    - nilnesserr
    - nolintlint
    - revive
    - sloglint
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    depguard:
      rules:
        everywhere:
          deny:
            - {pkg: go.etcd.io/etcd/server, desc: etcd's server is a peer that tests run as a program}
            - {pkg: github.com/stretchr/testify, desc: tests use the standard library}
            - {pkg: github.com/pkg/errors, desc: use errors and fmt}
            - {pkg: log$, desc: use log/slog}
        rules:
          list-mode: lax
          files: ["${base-path}/internal/rules/**", "!$test"]
          deny:
            - {pkg: os, desc: the lease rules do no I/O}
            - {pkg: net, desc: the lease rules do no I/O}
            - {pkg: github.com/hashicorp/raft, desc: the lease rules know no Raft library}
        library:
          files: ["${base-path}/leaseguard/**"]
          deny:
            - {pkg: github.com/leaseguard/leaseguard/node, desc: the library knows nothing of the store}
            - {pkg: github.com/leaseguard/leaseguard/api, desc: the library knows nothing of Kubernetes}
            - {pkg: github.com/leaseguard/leaseguard/controllers, desc: the library knows nothing of Kubernetes}
            - {pkg: go.etcd.io/etcd, desc: the library knows nothing of keys}
            - {pkg: google.golang.org/grpc, desc: the library knows nothing of gRPC services}
            - {pkg: k8s.io, desc: the library knows nothing of Kubernetes}
            - {pkg: sigs.k8s.io, desc: the library knows nothing of Kubernetes}
        member:
          files: ["${base-path}/node/**", "${base-path}/cmd/leaseguard/**"]
          deny:
            - {pkg: github.com/leaseguard/leaseguard/api, desc: a member knows nothing of Kubernetes}
            - {pkg: github.com/leaseguard/leaseguard/controllers, desc: a member knows nothing of Kubernetes}
            - {pkg: k8s.io, desc: a member knows nothing of Kubernetes}
            - {pkg: sigs.k8s.io, desc: a member knows nothing of Kubernetes}
        mvcc:
          files: ["${base-path}/node/mvcc/**"]
          deny:
            - {pkg: github.com/hashicorp/raft, desc: the store knows nothing of Raft}
            - {pkg: github.com/leaseguard/leaseguard/leaseguard, desc: the store knows nothing of Raft}
        operator:
          list-mode: lax
          files: ["${base-path}/api/**", "${base-path}/controllers/**", "!$test"]
          allow: [github.com/leaseguard/leaseguard/node/admin]
          deny:
            - {pkg: github.com/leaseguard/leaseguard/node, desc: the operator reaches a member only through node/admin}
            - {pkg: github.com/hashicorp/raft, desc: the operator reaches a member only through node/admin}
    exhaustive:
      default-signifies-exhaustive: true
    funlen:
      lines: 80
      statements: 50
    gocognit:
      min-complexity: 25
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      enable-default-rules: true
      rules:
        - name: file-length-limit
          arguments: [{max: 500}]
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,*testing.B,testing.TB"}]
  exclusions:
    presets: [comments, std-error-handling]
    rules:
      # A table of cases is long without being hard to follow.
      - {path: _test\.go, linters: [funlen]}

formatters:
  enable: [gofmt, goimports]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
