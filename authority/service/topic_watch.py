"""Checks the topics' settings when a worker starts, and from time to time: another team may change them."""

import asyncio
import logging

from keytide.authority.authority import Authority
from keytide.bus.topic_settings import Finding, Harm, compare
from keytide.runtime.retry import Retry

log = logging.getLogger("keytide.worker")

_CHECK_EVERY = 15


class TopicWatch:
    def __init__(self, authority: Authority) -> None:
        self._authority = authority
        self._retry = Retry(log)
        self.findings: list[Finding] | None = None

    @property
    def fault(self) -> str | None:
        """The worker goes on all the same, since stopping would cost devices their keys."""
        if self._retry.public_fault or self.findings is None:
            return self._retry.public_fault or "starting"
        return next((f"{each.topic}: {each.text}" for each in self.findings if each.harm is Harm.LOSES_RECORDS), None)

    def _check(self) -> list[Finding]:
        bus_copy = self._authority.bus_copy
        bus, topics = bus_copy.bus, bus_copy.needed_topics()
        states = bus.run(bus.bus.describe(topics.all))
        if any(state.partitions == 0 for state in states):
            bus_copy.create_topics()
            states = bus.run(bus.bus.describe(topics.all))
        return compare(topics, states, self._authority.parameters.period_length)

    async def watch_forever(self) -> None:
        while True:
            async with self._retry():
                findings = await asyncio.to_thread(self._check)
                for finding in findings:
                    if finding not in (self.findings or ()):
                        log.warning("%s: %s: %s", finding.harm.value, finding.topic, finding.text)
                self.findings = findings
            await asyncio.sleep(0 if self._retry.fault else _CHECK_EVERY)
