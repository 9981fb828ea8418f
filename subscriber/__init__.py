"""The subscriber: follows the updates, derives each period's key, and decrypts."""

from keytide.schemas.mail.message import Opened
from keytide.subscriber.home.status import HomeStatus
from keytide.subscriber.subscriber import Subscriber

__all__ = ["HomeStatus", "Opened", "Subscriber"]
