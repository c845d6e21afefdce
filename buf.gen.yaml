version: v2
plugins:
  - local: [hack/tool, protoc-gen-go]
    out: .
    opt: paths=source_relative
  - local: [hack/tool, protoc-gen-go-grpc]
    out: .
    opt: paths=source_relative
