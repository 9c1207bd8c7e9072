# Any image with Python 3.11 to 3.13 and its venv module will do.
ARG BASE=python:3.13.7-slim-bookworm

FROM ${BASE} AS build
# The gateway's four protocols, and PostgreSQL. Name fewer, such as "modbus", for a smaller image.
ARG EXTRAS=gateway,postgres
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY config config
COPY daemon daemon
# Whatever the umask of the checkout or the builder, the service's user must be able to read what is installed.
RUN python3 -m venv /opt/dispatchd \
    && /opt/dispatchd/bin/pip install --no-cache-dir --constraint constraints.txt ".[${EXTRAS}]" \
    && /opt/dispatchd/bin/pip uninstall --yes pip setuptools \
    && chmod -R a+rX /opt/dispatchd

FROM ${BASE}
RUN groupadd --gid 10001 dispatchd \
    && useradd --uid 10001 --gid 10001 --no-create-home --home-dir /var/lib/dispatchd dispatchd \
    && install --directory --owner 10001 --group 10001 /var/lib/dispatchd
COPY --from=build /opt/dispatchd /opt/dispatchd

# Settings and fleet are mounted here. There is no default, so that an example can never dispatch a real plant.
WORKDIR /etc/dispatchd
ENV PATH=/opt/dispatchd/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    DISPATCHD_STATE_DIR=/var/lib/dispatchd \
    DISPATCHD_HTTP__LISTEN=0.0.0.0:8080
USER 10001:10001
VOLUME /var/lib/dispatchd
EXPOSE 8080

HEALTHCHECK --interval=15s --timeout=5s --start-period=30s --retries=3 \
    CMD ["python", "-c", "import http.client, os, sys; c = http.client.HTTPConnection('127.0.0.1', int(os.environ['DISPATCHD_HTTP__LISTEN'].rpartition(':')[2]), timeout=4); c.request('GET', '/healthz'); r = c.getresponse(); print(r.read().decode()); sys.exit(r.status != 200)"]

ENTRYPOINT ["dispatchd"]
CMD ["run", "-c", "/etc/dispatchd/dispatchd.toml"]
