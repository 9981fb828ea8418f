"""Someone who has an authority's directory and its bus."""

import subprocess
from contextlib import closing, suppress

from keytide.authority import Authority
from keytide.sender import SigningKey
from tests.harness.fleet import Clock


class Thief:
    """It works on a copy of the directory or, `in_place`, on the authority's own. Both use the authority's bus."""

    def __init__(self, fleet, directory=None, *, in_place=False):
        self.fleet, self.clock = fleet, Clock(fleet.clock.now)
        self.directory = fleet.authority.directory
        if not in_place:
            self.directory = directory or fleet.path / "thief"
            # In this process, closing a copied database would drop the locks of the authority that has it open.
            subprocess.run(["cp", "-r", fleet.authority.directory, self.directory], check=True)
            config = self.directory / "authority.toml"
            config.write_text(config.read_text().replace('bus = "bus.db"', f'bus = "{fleet.bus_url}"'))
        self.authority = Authority.open(self.directory, clock=self.clock)

    @property
    def lineage(self):
        return self.authority.ledger.generations().lineage

    def wait(self, periods):
        """Time passes, and the thief publishes as a worker would."""
        self.fleet.clock.now += periods * self.fleet.length
        self.clock.now = self.fleet.clock.now
        self.authority.publish(accept_jump=True)

    def add_an_operator(self):
        self.authority.add_operator("back door", SigningKey.generate().public)

    def rotate_retire_and_erase(self, **options):
        old = self.authority.rotate(**options).generation - 1
        self.wait(1)
        self.authority.retire(old)
        self.wait(1)
        self.authority.retire(old, erase=True)

    def publish_ahead(self, periods):
        """Only that one period, so that the bus's retention drops nothing."""
        self.clock.now = self.fleet.clock.now + periods * self.fleet.length
        with closing(self.authority.publisher.publish_due("thief", accept_jump=True)) as due, suppress(StopIteration):
            next(due)

    def close(self):
        self.authority.close()
