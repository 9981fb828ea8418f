"""What a relay's clock says. It is only a server's word, so it serves to warn and decides nothing."""

from keytide.bus.address import is_relay
from keytide.schemas.periods import CLOCK_TOLERANCE
from keytide.subscriber.home.home import Home

_NOTE = "relay ahead"


def relay_lead(home: Home) -> int:
    """Seconds by which the home's relay was ahead of this machine's clock at its last answer. 0 if the two agree."""
    noted = home.notes.get(_NOTE)
    return noted if isinstance(noted, int) and is_relay(home.bus) else 0


def note_relay_lead(home: Home, seconds: float) -> None:
    if seconds <= CLOCK_TOLERANCE:
        home.notes.drop(_NOTE)
    elif abs(seconds - relay_lead(home)) > CLOCK_TOLERANCE:
        home.notes.set(_NOTE, round(seconds))
