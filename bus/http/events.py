"""The events topic through a relay, which serves it as it does a mailbox."""

from keytide.bus.http.answers import Answer
from keytide.bus.http.mail import RelayMail
from keytide.reporting.errors import UnavailableError


class RelayEvents(RelayMail):
    TOPIC = "events"

    def _has_no_mail(self, answer: Answer) -> UnavailableError:
        return UnavailableError(
            f"{self.url} does not serve the notices of revocations (it answered {answer.reason}), like a site or a "
            "relay before 0.3; they need a current relay, or the bus itself"
        )
