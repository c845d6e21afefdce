FROM scratch
COPY probe /
USER 65532:65532
ENTRYPOINT ["/probe", "serve"]
