# After "make package" on Debian 12: docker build -f examples/keda/Dockerfile -t wisedb-executor:0.3.0 target
FROM debian:12-slim
COPY wisedb-executor_*.deb /tmp/
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates /tmp/*.deb \
    && rm -rf /var/lib/apt/lists/* /tmp/*.deb \
    && useradd --system --uid 999 wisedb
USER 999
ENTRYPOINT ["wisedb-executor"]
