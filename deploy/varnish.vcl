# A cache in front of a relay. Varnish speaks no TLS, so put that in front of it. See docs/guides/caches.md.
vcl 4.1;

import std;

backend relay {
    .host = "127.0.0.1:8080";
    # A long poll lasts up to 60 s.
    .first_byte_timeout = 75s;
}

sub vcl_recv {
    # /metrics stays on the relay's own address.
    if (req.url !~ "^/(updates/|handovers/|secrets/|v1/|(params\.pub|head\.json|readyz)$)") {
        return (synth(404));
    }
    # At 64 kbit/s the largest message takes over two minutes. Varnish holds it meanwhile, so the relay never waits.
    if (req.method == "POST" && !std.cache_req_body(1MB)) {
        return (synth(413));
    }
    # Long polls for the same path would otherwise queue behind the first.
    if (req.url ~ "^/v1/" && req.url !~ "^/v1/[0-9a-f]+/chunks/") {
        return (pass);
    }
    # A page's cookie would turn the cache off.
    unset req.http.Cookie;
}

sub vcl_backend_response {
    # An old head would hide a rotation.
    set beresp.grace = 0s;
}
