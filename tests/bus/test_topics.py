"""Topics that another team owns."""

import json

import pytest

from keytide.bus.topic_settings import wanted_settings
from tests.harness.fleet import inbox
from tests.harness.platform import Platform
from tests.harness.processes import http_get, metric, wait_for

CHECK = ("topics", "--authority", "authority", "--check")


@pytest.fixture
def platform(kafka):
    return Platform(kafka.url)


def test_check_finds_each_harmful_setting_and_a_worker_does_too(make_fleet, kafka, platform, shell):
    topics = make_fleet(bus=kafka.url).topics
    platform.configure(topics.messages.name, retention_ms=7 * 86_400_000)
    said = shell(*CHECK).out
    assert "note: " in said and "sound" in said
    worker = shell.start("serve", "--authority", "authority", "--listen", 0)
    wait_for(lambda: http_get(worker.url + "/readyz")[0] == 200)
    platform.add_partitions(topics.commands.name, 2)
    platform.configure(topics.journal.name, retention_ms=86_400_000)
    platform.configure(topics.receipts.name, cleanup_policy="compact")
    platform.configure(topics.messages.name, message_timestamp_type="LogAppendTime")
    wait_for(lambda: metric(worker, "harmful_topic_settings") == 4)
    assert http_get(worker.url + "/readyz")[0] == 503 and "kept for ever" in worker.log
    findings = json.loads(shell(*CHECK, "--json", status=1).out)["findings"]
    harmful = [finding["topic"].rpartition("-")[2] for finding in findings if finding["harm"] == "harmful"]
    assert harmful == ["messages", "commands", "receipts", "journal"]


def test_a_prefix_goes_in_front_of_every_topic_and_the_group(make_fleet, kafka, platform, shell):
    fleet = make_fleet(bus=f"{kafka.url}/payments.")
    device = fleet.enroll("a")
    shell.start("serve", "--authority", "authority").expect("(?s)(?=.*now the leader).*published")
    fleet.send(b"mail", to="a")
    assert [message.plaintext for message in inbox(device)] == [b"mail"]
    asked = json.loads(shell(*CHECK, "--json").out)
    assert {name for name in platform.topics() if fleet.parameters.id in name} == {t["name"] for t in asked["topics"]}
    groups = [group.group_id for group in platform.admin.list_consumer_groups().result().valid]
    assert f"payments.{fleet.topics.prefix}" in groups
    assert all(acl["name"].startswith("payments.keytide-") for acl in asked["acls"])


def test_a_setting_that_the_cluster_refuses_is_left_out_with_the_brokers_words(make_fleet, kafka, monkeypatch, caplog):
    refused = {"min.insync.replicas": "0"}
    monkeypatch.setattr("keytide.bus.kafka.admin.wanted_settings", lambda *given: wanted_settings(*given) | refused)
    fleet = make_fleet(bus=kafka.url)
    assert "refuses min.insync.replicas=0" in caplog.text and "Value must be at least 1" in caplog.text
    assert Platform(kafka.url).settings(fleet.topics.journal.name)["retention.ms"] == "-1"


def test_more_replicas_than_there_are_brokers_is_refused_with_the_brokers_words(kafka, shell):
    said = shell("init", "a", "--bus", kafka.url, "--replicas", 2, status=1).err
    assert "only 1 broker(s) are registered" in said and not (shell.directory / "a").exists()
    assert "the topics get 1 replica" in shell("init", "a", "--bus", kafka.url).err


def test_a_worker_makes_deleted_topics_again_and_goes_on(make_fleet, kafka, platform, shell):
    fleet = make_fleet(bus=kafka.url)
    fleet.enroll("a")
    fleet.authority.add_operator("ops", shell("keygen", "-o", "ops.key").out)
    worker = shell.start("serve", "--authority", "authority", "--listen", 0)
    worker.expect("now the leader")
    platform.admin.delete_topics([fleet.topics.commands.name, fleet.topics.election.name])
    worker.expect("has no topic")
    wait_for(lambda: {topic.name for topic in fleet.topics.all} <= platform.topics().keys())
    shell("revoke", "--operator-key", "ops.key", "--params", fleet.params, "--bus", kafka.url, "a")
    wait_for(lambda: metric(worker, "leader") == 1 and http_get(worker.url + "/readyz")[0] == 200)


def test_partitions_for_a_coming_rotation_leave_the_topics_sound(make_fleet, kafka, platform, shell):
    fleet = make_fleet(bus=kafka.url)
    platform.add_partitions(fleet.topics.messages.name, 5)
    wait_for(lambda: "until a rotation adds mailboxes" in shell(*CHECK).out)
    assert fleet.authority.rotate(mailboxes=4).generation == 2 and "partitions" not in shell(*CHECK).out
