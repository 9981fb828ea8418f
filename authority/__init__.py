"""The authority: enrols and revokes holders, and publishes each period's update."""

from keytide.authority.authority import Authority
from keytide.authority.keys.locking import Lock, Unlock
from keytide.authority.operator import Operator
from keytide.authority.registry.contract import Holder
from keytide.authority.revoking import Revocation
from keytide.authority.rotation.curing import Cure
from keytide.authority.rotation.rotating import Rotation
from keytide.bus.events import watch

__all__ = ["Authority", "Cure", "Holder", "Lock", "Operator", "Revocation", "Rotation", "Unlock", "watch"]
