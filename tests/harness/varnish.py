"""Debian's Varnish on loopback: with its default rules, with `deploy/varnish.vcl`, or with rules like a CDN's."""

import socket
from contextlib import contextmanager

from tests.harness.processes import wait_for
from tests.harness.servers import ROOT, debian_program, free_port

DEFAULT_RULES = 'vcl 4.1; backend relay { .host = "127.0.0.1:8080"; }\n'
OUR_RULES = (ROOT / "deploy/varnish.vcl").read_text()
# As CloudFront's CachingOptimized: the query is dropped, and even an answer that says no-store is kept for a second.
PATH_ONLY_RULES = (
    DEFAULT_RULES
    + r"""
sub vcl_recv {
    set req.url = regsub(req.url, "\?.*", "");
    unset req.http.Cookie;
    if (req.method == "GET" || req.method == "HEAD") {
        unset req.http.Authorization;
        return (hash);
    }
    return (pass);
}

sub vcl_backend_response {
    if (beresp.http.Cache-Control ~ "no-store" || beresp.ttl < 1s) {
        set beresp.ttl = 1s;
    }
    set beresp.grace = 0s;
    return (deliver);
}
"""
)


@contextmanager
def caching_varnish(shell, relay_url, rules):
    """Its address."""
    port = free_port()
    (directory := shell.directory / f"varnish-{port}").mkdir()
    assert '"127.0.0.1:8080"' in rules
    (directory / "rules.vcl").write_text(rules.replace("127.0.0.1:8080", relay_url.removeprefix("http://")))
    options = ["-F", "-j", "none", "-T", "none", "-s", "malloc,32m", "-p", "thread_pool_min=10", "-p", "vsl_space=1M"]
    options += ["-a", f"127.0.0.1:{port}", "-n", directory / "work", "-f", directory / "rules.vcl"]
    environment = {}
    for modules in ROOT.glob("build/debian/usr/lib/*/varnish/vmods"):  # None, if it is the system's Varnish.
        options += ["-p", f"vmod_path={modules}"]
        environment["LD_LIBRARY_PATH"] = str(modules.parents[1])
    process = shell.spawn(debian_program("varnishd"), *options, env=environment)

    def listens():
        assert process.poll() is None, process.log
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    try:
        wait_for(listens)
        yield f"http://127.0.0.1:{port}"
    finally:
        process.stop()  # A kill would leave its child behind.
