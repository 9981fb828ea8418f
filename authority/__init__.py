"""The authority: enrols and revokes holders, and publishes each period's update."""

from keytide.authority.authority import Authority, Revocation
from keytide.authority.master import Lock, Unlock
from keytide.authority.operator import Operator
from keytide.authority.registry import Holder
from keytide.bus.events import watch

__all__ = ["Authority", "Holder", "Lock", "Operator", "Revocation", "Unlock", "watch"]
