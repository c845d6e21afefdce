# The context is a folder with the two static programs: `make image` builds them, then this.
FROM scratch
COPY leaseguard leaseguard-operator /
USER 65532:65532
ENTRYPOINT ["/leaseguard"]
