# The context is a folder with the two static programs and, in a release, the licences. `make image` and `make dist` fill it.
FROM scratch
COPY leaseguard leaseguard-operator LICENSE* /
USER 65532:65532
ENTRYPOINT ["/leaseguard"]
