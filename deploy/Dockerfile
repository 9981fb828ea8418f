# Build from the top of the repository: docker build -f deploy/Dockerfile -t keytide .
FROM rust:1-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv && rm -rf /var/lib/apt/lists/*
COPY . /source
RUN python3 -m venv /tools && /tools/bin/pip wheel --no-deps --wheel-dir /wheel /source

FROM python:3.12-slim-bookworm
COPY --from=build /wheel /wheel
RUN pip install --no-cache-dir "$(echo /wheel/*.whl)[cluster]" \
    && useradd --system --create-home --home-dir /var/lib/keytide keytide \
    && install -d -o keytide /var/lib/keytide-public
USER keytide
WORKDIR /var/lib/keytide
ENTRYPOINT ["keytide"]
