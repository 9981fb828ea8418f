"""deploy/alerts.yml in a real Prometheus, on the metrics of real processes. Only its waiting times are cut short."""

import json
import re
import time
from contextlib import suppress

import pytest

from tests.harness.platform import Platform
from tests.harness.processes import http_get, wait_for
from tests.harness.secrets import publisher_of, want
from tests.harness.servers import ROOT, debian_program, free_port

RULES = (ROOT / "deploy/alerts.yml").read_text()
ALERTS = set(re.findall(r"alert: Keytide(\w+)", RULES))


def shortened(rules):
    return (
        re.sub(r"for: \d+m", "for: 1s", rules).replace("[15m]", "[6s]").replace("age_seconds) > 60", "age_seconds) > 3")
    )


class Prometheus:
    def __init__(self, shell):
        self.ports = {job: free_port() for job in ("keytide", "keytide-relay", "keytide-gate", "keytide-device")}
        self.fired, self.cleared = set(), set()
        jobs = [
            {"job_name": job, "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
            for job, port in self.ports.items()
        ]
        timing = {"scrape_interval": "1s", "evaluation_interval": "500ms"}
        settings = {"global": timing, "rule_files": ["alerts.yml"], "scrape_configs": jobs}
        (shell.directory / "prometheus.yml").write_text(json.dumps(settings))
        (shell.directory / "alerts.yml").write_text(shortened(RULES))
        self._address = f"127.0.0.1:{free_port()}"
        options = ("--config.file=prometheus.yml", "--storage.tsdb.path=data", f"--web.listen-address={self._address}")
        shell.spawn(debian_program("prometheus"), *options).expect("ready to receive")

    def firing(self):
        alerts = json.loads(http_get(f"http://{self._address}/api/v1/alerts")[2])["data"]["alerts"]
        return {alert["labels"]["alertname"].removeprefix("Keytide") for alert in alerts if alert["state"] == "firing"}

    def expect(self, fires="", clears=""):
        fires, clears = set(fires.split()), set(clears.split())
        with suppress(AssertionError):
            wait_for(lambda: fires <= (firing := self.firing()) and not clears & firing, interval=0.2)
            self.cleared |= clears & self.fired
            self.fired |= fires
            return
        pytest.fail(f"firing: {self.firing()}; expected {fires}, and not {clears}")


def start_all(shell, fleet, ports):
    worker = shell.start("serve", "--authority", fleet.authority.directory, "--listen", ports["keytide"])
    return worker, shell.start(
        "relay", "--params", fleet.params, "--bus", fleet.bus_url, "--listen", ports["keytide-relay"]
    )


def test_each_alert_fires_and_clears(make_fleet, shell, kafka):
    shell.program(debian_program("promtool"), "check", "rules", ROOT / "deploy/alerts.yml")
    prometheus = Prometheus(shell)
    prometheus.expect(fires="NoWorkerReady WorkerDown RelayDown")

    # A full tree, whose workers have been down for too long to go on unasked.
    stuck = make_fleet(ago=30, capacity=2)
    device, _ = stuck.enroll("a", groups="keytide:gates"), stuck.enroll("b")
    stuck.authority.publish()
    want(device, **{"from": "a", "group": None})
    (followed := shell.directory / "followed").write_bytes(b"value")
    publisher_of(stuck, device).follow("another", followed, to="a")
    followed.unlink()
    running = start_all(shell, stuck, prometheus.ports)
    daemon = shell.start("subscribe", "--home", device.home.path, "--listen", prometheus.ports["keytide-device"])
    gate = shell.start(
        "gate", "--home", device.home.path, "--audience", "a", "--listen", prometheus.ports["keytide-gate"]
    )
    wait_for(lambda: b"no update has come" in http_get(gate.url + "/readyz")[2])
    prometheus.expect(fires="NoWorkerReady UpdateOverdue RelayBehind DevicesBehind TreeNearlyFull GateNotReady")
    prometheus.expect(fires="SecretNotCurrent SecretNotPublished")
    assert http_get(daemon.url + "/readyz")[0] == 503
    shell("publish", "--authority", stuck.authority.directory, "--accept-jump")
    followed.write_bytes(b"value")
    shell("secret", "set", "--home", device.home.path, "token", "--to", "a", "--now", followed)
    prometheus.expect(clears="NoWorkerReady WorkerDown RelayDown UpdateOverdue RelayBehind DevicesBehind GateNotReady")
    prometheus.expect(clears="SecretNotCurrent SecretNotPublished")
    assert http_get(daemon.url + "/readyz")[0] == 200

    stuck.bus.append(stuck.topics.commands, [(0, b"junk")])
    prometheus.expect(fires="CommandsRefused")
    prometheus.expect(clears="CommandsRefused")

    assert [process.stop() for process in running] == [0, 0]
    roomy = make_fleet(bus=kafka.url, clock=time.time, period_length=1)
    platform = Platform(kafka.url)
    # Another member of the workers' group holds the leader's place, and a producer leaves a transaction open.
    rival = platform.consumer(group_id=roomy.topics.prefix, client_id="a", partition_assignment_strategy="roundrobin")
    rival.subscribe([roomy.topics.election.name])
    wait_for(lambda: rival.poll(0.1) or rival.assignment())
    producer = platform.producer(transactional_id=roomy.topics.prefix)
    producer.begin_transaction(), producer.produce(roomy.topics.commands.name, b"open"), producer.flush()
    worker, relay = start_all(shell, roomy, prometheus.ports)
    prometheus.expect(fires="NoDeviceFetches NoLeader CommandsUnanswered", clears="TreeNearlyFull")
    wait_for(lambda: b"commands are not being answered" in http_get(worker.url + "/readyz")[2])
    rival.close(), producer.abort_transaction()
    shell.start("subscribe", "--home", roomy.enroll("a").home.path, "--bus", relay.url)
    prometheus.expect(clears="NoDeviceFetches NoLeader CommandsUnanswered")
    assert prometheus.fired == prometheus.cleared == ALERTS
