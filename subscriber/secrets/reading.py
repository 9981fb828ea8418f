"""A secret's value for a program, with no file."""

from contextlib import closing

from keytide.reporting.errors import NoKeyError, RevokedError, UnavailableError
from keytide.runtime.loops import run_blocking
from keytide.schemas.secrets.place import Place
from keytide.subscriber.home.secrets.value import SecretValue
from keytide.subscriber.home.status import describe_revocation
from keytide.subscriber.home.turns import in_turn
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.secrets.config import recipient_in
from keytide.subscriber.secrets.fetching import TURN, Fetcher
from keytide.subscriber.secrets.state import Held
from keytide.subscriber.secrets.status import why_missing, why_stale
from keytide.subscriber.secrets.vault import Vault
from keytide.subscriber.updates.follower import keep_up


async def _fetch(vault: Vault, place: Place, max_age: int) -> None:
    await keep_up(vault.keyring, once=True)
    fetcher = Fetcher(vault)
    try:
        look = await fetcher.look({place: max_age})
    finally:
        await fetcher.close()
    if fault := look.unknown.get(place.tag):
        raise UnavailableError(f"cannot look for the secret {place}: {fault}")


async def _read(vault: Vault, place: Place, max_age: int, *, fetch: bool) -> SecretValue:
    if fetch:
        await _fetch(vault, place, max_age)
    if fetch and vault.home.holdings().revoked_from is not None:
        raise RevokedError(f"this key is {describe_revocation(vault.home)}, and gets no new values")
    async with in_turn(TURN, vault.home.path):
        vault.settle(place, max_age)
    standing, held = vault.standing(place.tag), vault.store.get(Held, place.tag)
    if held is None or held.contents.is_withdrawn:
        reason = "it is withdrawn" if held else why_missing(vault, place, standing)
        raise NoKeyError(f"the secret {place} is missing: {reason}")
    if fetch and (doubt := why_stale(vault, place, standing)):
        raise UnavailableError(f"the secret {place} is stale: {doubt}")
    return SecretValue.of(held.contents, held.in_force, held.period)


def read_secret(
    keyring: Keyring, name: str, publisher: str, group: str | None, max_age: int, *, fetch: bool
) -> SecretValue:
    key = keyring.home.current
    place = Place.of(key.parameters.id, publisher, recipient_in(key, group), name)
    with closing(Vault(keyring)) as vault:
        return run_blocking(_read(vault, place, max_age, fetch=fetch))
