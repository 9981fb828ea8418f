"""One generation's master key: a 32-byte seed, and all that is derived from it."""

from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from keytide.authority.registry.contract import Holder
from keytide.native import core
from keytide.reporting.errors import InputError
from keytide.runtime.forking import cached
from keytide.schemas.age.recipients import age_recipient
from keytide.schemas.codec.armor import unwrap
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.handover import Handover
from keytide.schemas.key_file import KeyFile
from keytide.schemas.parameters import Parameters
from keytide.scheme import ribe
from keytide.scheme.backend import load_backend
from keytide.scheme.derive import derive, handover_key, identity_scalar
from keytide.scheme.tree import Tree


def check_recipient(text: str) -> str:
    """An age recipient or an SSH public key, in the form that age takes."""
    recipient = age_recipient(text)
    try:
        core.check_age_recipient(recipient)
    except core.AgeError as error:
        raise InputError(str(error)) from None
    return recipient


def signer_of(seed: bytes) -> SigningKey:
    return SigningKey(derive("signing-key", 32, seed))


def command_key_of(seed: bytes) -> X25519PrivateKey:
    return X25519PrivateKey.from_private_bytes(derive("command-key", 32, seed))


def make_parameters(
    seed: bytes,
    scheme: str,
    capacity: int,
    partitions: int,
    length: int,
    first: int,
    *,
    mailboxes: int = 0,
    root: bytes | None = None,
    after: Parameters | None = None,
) -> Parameters:
    """`after` is the generation before, if there is one."""
    public, _ = ribe.setup(ribe.SCHEMES[scheme], load_backend(), seed)
    signer, command_key = signer_of(seed), command_key_of(seed).public_key().public_bytes_raw()
    parameters = Parameters(
        scheme, capacity, partitions, length, first, *public.encode(), signer.public_bytes, command_key, mailboxes, root
    )
    if after:
        parameters = replace(parameters, descent=(bytes.fromhex(after.id), after.generation + 1))
    return parameters.signed(signer)


class Master:
    def __init__(self, seed: bytes, parameters: Parameters) -> None:
        self.seed = seed
        self.parameters = parameters
        self.tree = Tree(parameters.capacity)
        self.signer = signer_of(seed)
        if self.signer.public_bytes != parameters.signing_key:
            raise InputError("it is the master key of another authority")

    @cached
    def key(self) -> ribe.MasterKey:
        return ribe.setup(ribe.SCHEMES[self.parameters.scheme], load_backend(), self.seed)[1]

    def holders_key(self, holder: Holder, bus: str) -> KeyFile:
        """Only ever for a holder whose entry is on the bus."""
        leaf = holder.leaves[self.parameters.generation]
        identities = [identity_scalar(holder.name, group=False)]
        identities += [identity_scalar(group, group=True) for group in holder.groups]
        paths = tuple(b"".join(ribe.pri_key_gen(self.key, self.tree, i, leaf).values()) for i in identities)
        issued = self.parameters.schedule.period_at(holder.enrolled_ms / 1000)
        return KeyFile(self.parameters.encode(), bus, leaf, issued, holder.name, holder.groups, paths).signed(
            self.signer
        )

    def key_file(self, holder: Holder, bus: str) -> bytes:
        return self.holders_key(holder, bus).to_text()

    def handover_from(self, old: "Master", holder: Holder, bus: str) -> Handover:
        contents, old_leaf = self.holders_key(holder, bus).encode(), holder.leaves[old.parameters.generation]
        if holder.wrap_to:
            contents = unwrap(core.age_lock(contents, recipient=holder.wrap_to))
        node = old.tree.path(old_leaf)[-1]
        vector = old.key.key_nodes(identity_scalar(holder.name, group=False), [node])[node]
        key = handover_key(vector, self.parameters.fingerprint)
        return Handover.holding(contents, self.parameters.fingerprint, old_leaf, key).signed(self.signer)
