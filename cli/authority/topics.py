"""`topics`."""

import sys

import click

from keytide.authority import Authority
from keytide.authority.cluster_request import wanted_acls, wanted_topics
from keytide.bus.address import is_kafka, name_prefix
from keytide.bus.topic_settings import Harm
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options
from keytide.cli.console.terminal import say, show, to_json


def show_request(authority: Authority) -> None:
    wanted, prefix = authority.topics(), name_prefix(authority.bus_address)
    show("Topics to ask for")
    for topic in wanted_topics(wanted, prefix):
        show(f"  {topic.name}  partitions={topic.partitions} replicas={topic.replicas}")
        show("    " + " ".join(f"{name}={value}" for name, value in topic.settings.items()))
    show("ACLs to ask for")
    for acl in wanted_acls(wanted, prefix):
        name = acl.name + ("* (prefixed)" if acl.pattern == "prefixed" else "")
        show(f"  {acl.role:9} {', '.join(acl.operations)} on {acl.resource} {name}")


@click.command()
@options.authority()
@click.option("--check", is_flag=True, help="Compare them with the cluster.")
@options.as_json
def topics(directory: str, check: bool, as_json: bool) -> None:
    """Print the Kafka topics, settings and ACLs to ask for.

    With --check, the exit status is 1 if a topic is missing, can lose or refuse records, or cannot be looked at.
    """
    with open_authority(directory) as authority:
        if not is_kafka(authority.bus_address):
            say("this authority uses an embedded bus, which needs no asking")
        findings = authority.check_topics() if check else []
        is_sound = all(finding.harm is Harm.NONE for finding in findings)
        if as_json:
            wanted, prefix = authority.topics(), name_prefix(authority.bus_address)
            request = {"topics": wanted_topics(wanted, prefix), "acls": wanted_acls(wanted, prefix)}
            found = [{"topic": each.topic, "harm": each.harm.value, "text": each.text} for each in findings]
            print(to_json(request | ({"sound": is_sound, "findings": found} if check else {})))
        elif not check:
            show_request(authority)
        else:
            for finding in findings:
                show(f"{finding.harm.value}: {finding.topic}: {finding.text}")
            if is_sound:
                show("the topics are sound")
    sys.exit(0 if is_sound else 1)
