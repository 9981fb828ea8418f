"""Workers as real processes."""

import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from keytide.authority import Operator
from keytide.schemas.codec.ed25519 import SigningKey
from tests.harness.admin import put_odd_records
from tests.harness.processes import http_get, metric, wait_for
from tests.harness.servers import Kafka, Redis


def serve(shell, *options):
    return shell.start("serve", "--authority", "authority", "--listen", "0", *options)


def test_an_operator_with_no_master_key_enrols_and_revokes(make_fleet, shell, bus_url, age_key):
    fleet = make_fleet(bus=bus_url, clock=time.time, period_length=1)
    shell("operator", "add", "--authority", "authority", "ops", shell("keygen", "-o", "ops.key").out.strip())
    worker = serve(shell, "--log-format", "json")
    remote = ("--params", fleet.params, "--bus", bus_url, "--operator-key", "ops.key")
    watcher = shell.start("watch", *remote[:4], "--json")
    fleet.bus.append(fleet.topics.commands, [(0, b"junk"), (0, b"")])
    shell("enroll", *remote, "Pump 7", "--group", "north", "--wrap-to", age_key[1], "-o", "pump.key")
    assert "--identity" in shell("subscribe", "--home", "h", "--key", "pump.key", "--once", status=1).err
    shell.start("subscribe", "--home", "h", "--key", "pump.key", "--identity", age_key[0]).expect("have the key")
    assert (
        "already enrolled"
        in shell("enroll", *remote, "pump 7", "--wrap-to", age_key[1], "-o", "again.key", status=1).err
    )
    result = shell("revoke", *remote, "pump 7", "nobody", "--json", status=1)
    period = json.loads(result.out)["effective_period"]
    assert '"nobody": the name is not enrolled' in result.err
    watcher.expect(f'"leaf": 0, "effective_period": {period}')
    shell.daemons[-1].expect(f"revoked from period {period}")
    audit = [json.loads(line) for line in shell("audit", "--authority", "authority", "--json").out.splitlines()]
    assert [(row["actor"], row["name"]) for row in audit if row["event"] == "revoked"] == [("operator ops", "pump 7")]

    wait_for(
        lambda: metric(worker, "revoked") == 1 and metric(worker, 'commands_refused_total{reason="malformed"}') == 2
    )
    assert [http_get(worker.url + path)[0] for path in ("/healthz", "/readyz", "/")] == [200, 200, 200]
    assert worker.url.startswith("http://127.0.0.1:") and metric(worker, "cover_nodes") == 6
    page, status = http_get(worker.url)[2].decode(), shell("status", "--authority", "authority").out
    assert "leaves 0 to 0: 1 revoked" in page and "2 malformed" in page and "2 malformed" in status
    assert worker.stop() == 0
    assert all(json.loads(line)["level"] == "info" for line in worker.log.splitlines())
    assert "pump" not in page + status + worker.log


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP])
def test_two_workers_share_and_when_one_is_lost_no_period_is_skipped(make_fleet, shell, kafka, redis, fault):
    fleet, key = make_fleet(bus=kafka.url, registry=redis.url, clock=time.time, period_length=1), SigningKey.generate()
    kept, stolen = fleet.enroll("kept"), fleet.enroll("stolen")
    fleet.authority.add_operator("ops", key.public)
    workers = [serve(shell), serve(shell)]
    wait_for(lambda: sorted(metric(worker, "leader") for worker in workers) == [0, 1])
    wait_for(lambda: all("wrote 1 of 2 partitions" in worker.log for worker in workers))
    assert [metric(worker, "partitions") for worker in workers] == [1, 1]
    standby, leader = sorted(workers, key=lambda worker: metric(worker, "leader"))
    leader.send_signal(fault)
    with Operator(fleet.params, kafka.url, key, timeout=90) as operator:
        period = operator.revoke("stolen")[0].effective_period
    wait_for(lambda: metric(standby, "leader") == 1 and metric(standby, "partitions") == 2)
    leader.send_signal(signal.SIGCONT)
    last = fleet.period + 2
    wait_for(lambda: set(range(fleet.parameters.first_period, last + 1)) <= set(kept.home.periods()) or not kept.sync())
    assert stolen.sync().revoked_from == period
    whole = {(each, partition) for each in range(fleet.parameters.first_period, last + 1) for partition in (0, 32)}
    wait_for(lambda: whole <= {(chunk.period, chunk.first_leaf) for chunk in fleet.chunks()})
    versions = {}
    assert all(versions.setdefault((chunk.period, chunk.first_leaf), chunk) == chunk for chunk in fleet.chunks())


def test_odd_kafka_records_stop_neither_the_agent_nor_a_daemon(make_fleet, shell, kafka):
    fleet, key = make_fleet(bus=kafka.url, clock=time.time, period_length=1), SigningKey.generate()
    device = fleet.enroll("a")
    fleet.authority.add_operator("ops", key.public)
    for topic in fleet.topics.all:
        put_odd_records(kafka.url, topic)
    worker, daemon = serve(shell), shell.start("subscribe", "--home", device.home.path)
    with Operator(fleet.params, kafka.url, key, timeout=40) as operator:
        daemon.expect(f"revoked from period {operator.revoke('a')[0].effective_period}")
    assert device.status().junk == 3 and metric(worker, 'commands_refused_total{reason="malformed"}') == 3


def test_daemons_ride_out_a_restart_of_kafka_and_redis(make_fleet, shell, tmp_path):
    with Kafka(tmp_path / "servers") as kafka, Redis(tmp_path / "servers") as redis:
        fleet, key = (
            make_fleet(bus=kafka.url, registry=redis.url, clock=time.time, period_length=1),
            SigningKey.generate(),
        )
        device = fleet.enroll("a")
        fleet.authority.add_operator("ops", key.public)
        worker, daemon = serve(shell), shell.start("subscribe", "--home", device.home.path)
        daemon.expect("have the key")
        kafka.kill(), redis.kill()
        late = serve(shell)
        daemon.expect(f"cannot reach {kafka.url}.*retrying")
        wait_for(lambda: http_get(worker.url + "/readyz")[0] == http_get(late.url + "/readyz")[0] == 503)
        assert http_get(worker.url + "/healthz")[0] == 200 and "Not well" in http_get(worker.url)[2].decode()
        assert kafka.url in shell("subscribe", "--home", device.home.path, "--once", status=1).err
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda server: server.start(), (kafka, redis)))
        resumed = fleet.period
        wait_for(lambda: set(range(fleet.parameters.first_period, resumed + 1)) <= set(device.home.periods()), 90)
        with Operator(fleet.params, kafka.url, key, timeout=90) as operator:
            assert operator.revoke("a")[0].refusal is None
        daemon.expect("revoked from")
        assert [process.stop() for process in (worker, late, daemon)] == [0, 0, 0]
