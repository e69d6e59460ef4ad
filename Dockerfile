# The agent, for providers that infra/ does not cover. docs/deploy.md shows how to run it.

FROM python:3.12-slim AS build
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY pyproject.toml README.md ./
COPY checksum checksum
COPY client client
COPY cloud_agent cloud_agent
COPY protocol protocol
COPY locks/twinveil.txt locks/
# pip takes the build tools' versions from one variable or the other, by its own version.
ENV PIP_CONSTRAINT=/source/locks/twinveil.txt PIP_BUILD_CONSTRAINT=/source/locks/twinveil.txt
RUN python -m venv /opt/twinveil && /opt/twinveil/bin/pip install --no-cache-dir '.[aws,azure]'
# pip goes on without the native kernels if they do not compile. This does not.
RUN /opt/twinveil/bin/python -m twinveil_checksum.native

FROM python:3.12-slim
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /var/lib/twinveil twinveil \
    && install -d -o twinveil -g twinveil -m 700 /var/lib/twinveil /var/cache/twinveil
COPY --from=build /opt/twinveil /opt/twinveil
ENV PATH=/opt/twinveil/bin:$PATH \
    TWINVEIL_AGENT_LISTEN=0.0.0.0:7443 \
    TWINVEIL_AGENT_ADMIN_LISTEN=127.0.0.1:9464 \
    TWINVEIL_AGENT_CACHE_DIR=/var/cache/twinveil
USER 10001:10001
WORKDIR /var/lib/twinveil
VOLUME ["/var/lib/twinveil", "/var/cache/twinveil"]
EXPOSE 7443
HEALTHCHECK CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 9464); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["twinveil-agent"]
CMD ["run"]
