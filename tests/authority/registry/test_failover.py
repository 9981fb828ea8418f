"""Redis failovers, behind one address and behind a Sentinel."""

import time

import pytest
from redis import Redis as Client

from keytide.schemas.errors import BehindError, UnavailableError
from tests.faults.proxy import Proxy
from tests.harness.processes import http_get, wait_for
from tests.harness.servers import Redis, RedisWithSentinel


def test_a_worker_leaves_a_demoted_primary_and_shows_no_name_meanwhile(make_fleet, shell, tmp_path):
    quick = "repl-diskless-sync-delay 0\n"
    with Redis(tmp_path / "old", extra=quick) as old, Redis(tmp_path / "new", extra=quick) as new:
        proxy = Proxy(old.port)
        fleet = make_fleet(registry=f"redis://127.0.0.1:{proxy.port}", clock=time.time, period_length=1)
        fleet.enroll("secret-name")
        Client.from_url(new.url).replicaof("127.0.0.1", old.port)
        wait_for(lambda: Client.from_url(new.url).dbsize())
        Client.from_url(new.url).replicaof("no", "one"), Client.from_url(old.url).replicaof("127.0.0.1", new.port)
        worker = shell.start("serve", "--authority", "authority", "--listen", 0)
        with pytest.raises(UnavailableError, match="read only") as caught:
            fleet.authority.revoke("secret-name")
        wait_for(lambda: b"cannot use Redis (" in http_get(worker.url + "/readyz")[2])
        pages = b"".join(http_get(worker.url + path)[2] for path in ("/", "/readyz")).decode()
        assert "read only" not in pages and "secret-name" not in pages + worker.log + str(caught.value)
        proxy.target = new.port  # The connections that are open stay with the old one.
        wait_for(lambda: http_get(worker.url + "/readyz")[0] == 200)


def test_a_failover_that_loses_writes_ends_in_recovery_and_never_in_a_second_update(make_fleet, shell, tmp_path):
    with RedisWithSentinel(tmp_path, shell) as redis:
        fleet = make_fleet(registry=redis.url, ago=2)
        kept, stolen = fleet.enroll("kept"), fleet.enroll("stolen")
        old, new = redis.primary, redis.replica
        wait_for(lambda: Client.from_url(new.url).keys("*holders"))
        redis.fail_over()  # Our connection is still to the old one, which no longer passes its writes on.
        fleet.authority.revoke("stolen"), fleet.authority.publish()
        assert not Client.from_url(new.url).keys("*seals")
        published = fleet.chunks()
        old.kill()

        def is_refused():
            try:
                fleet.authority.publish()
            except UnavailableError:
                return False
            except BehindError:
                return True
            pytest.fail("a registry that lost a seal went on")

        wait_for(is_refused)
        assert fleet.chunks() == published
        shell("recover", "--authority", "authority")
        fleet.next_period()
        assert fleet.reads(kept) and not fleet.reads(stolen) and set(fleet.chunks(fleet.period - 1)) == set(published)
