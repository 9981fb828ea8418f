"""Debian's nginx on loopback: with `deploy/nginx.conf`, or as a plain static host."""

import os
import socket
from contextlib import contextmanager

from tests.harness.certificates import make_certificates
from tests.harness.processes import wait_for
from tests.harness.servers import ROOT, debian_program, free_port


@contextmanager
def _running(shell, directory, port, server):
    temporary = "".join(
        f"{kind}_temp_path {directory}/{kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (directory / "nginx.conf").write_text(
        f"{'user root;' if os.geteuid() == 0 else ''} daemon off; pid {directory}/pid; worker_rlimit_nofile 16384;"
        f"events {{ worker_connections 8192; }} http {{ access_log off; {temporary}\n{server}\n}}"
    )
    process = shell.spawn(debian_program("nginx"), "-e", "stderr", "-p", directory, "-c", directory / "nginx.conf")

    def listens():
        assert process.poll() is None, process.log
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_for(listens)
        yield
    finally:
        process.stop()  # A kill would leave its workers behind.


@contextmanager
def caching_nginx(shell, relay_url):
    """Its address, and the file of the certificate authority that it needs."""
    port = free_port()
    (directory := shell.directory / f"nginx-{port}").mkdir()
    make_certificates(directory)
    text = (ROOT / "deploy/nginx.conf").read_text()
    for theirs, ours in {
        "proxy_cache_path /var/cache/": f"proxy_cache_path {directory}/",  # As empty as on a new host.
        "/etc/keytide/tls": str(directory),
        "server 127.0.0.1:8080": f"server {relay_url.removeprefix('http://')}",
        "listen 443": f"listen 127.0.0.1:{port}",
    }.items():
        assert theirs in text
        text = text.replace(theirs, ours)
    with _running(shell, directory, port, text):
        yield f"https://127.0.0.1:{port}", directory / "ca.pem"


@contextmanager
def static_nginx(shell, root):
    port = free_port()
    (directory := shell.directory / f"nginx-{port}").mkdir()
    server = f"server {{ listen 127.0.0.1:{port}; root {root}; gzip on; gzip_types *; gzip_min_length 1; }}"
    with _running(shell, directory, port, server):
        yield f"http://127.0.0.1:{port}"


@contextmanager
def gated_nginx(shell, gate_url, application_url):
    """With `deploy/nginx-gate.conf`. Its address, and the file of the certificate authority that it needs."""
    port = free_port()
    (directory := shell.directory / f"nginx-{port}").mkdir()
    make_certificates(directory)
    text = (ROOT / "deploy/nginx-gate.conf").read_text()
    for theirs, ours in {
        "/etc/keytide/tls": str(directory),
        "server 127.0.0.1:8081": f"server {gate_url.removeprefix('http://')}",
        "server 127.0.0.1:3000": f"server {application_url.removeprefix('http://')}",
        "listen 443": f"listen 127.0.0.1:{port}",
    }.items():
        assert theirs in text
        text = text.replace(theirs, ours)
    with _running(shell, directory, port, text):
        yield f"https://127.0.0.1:{port}", directory / "ca.pem"


@contextmanager
def tls_nginx(shell, directory):
    """Its port. It has the certificate and the key that lie in `tls` there."""
    port = free_port()
    files = f"ssl_certificate {directory}/tls/cert.pem; ssl_certificate_key {directory}/tls/key.pem;"
    with _running(shell, directory, port, f"server {{ listen 127.0.0.1:{port} ssl; {files} }}"):
        yield port
