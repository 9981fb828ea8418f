"""What the relay's routes share: how long an answer may be cached, and how a number is read."""

from collections.abc import Iterator
from contextlib import contextmanager

from aiohttp import web

from keytide.reporting.errors import UnavailableError
from keytide.schemas import site
from keytide.schemas.parameters import Parameters
from keytide.schemas.proofs.token import MEMBERS_OF_HEADER
from keytide.schemas.rotation.lineage import Lineage

FOR_EVER = {"Cache-Control": "public, max-age=31536000, immutable"}
A_SECOND = {"Cache-Control": "public, max-age=1"}

EVERY_ANSWER = {
    "Cache-Control": "no-store",  # An early 404 must not stick in a cache.
    "Access-Control-Allow-Origin": "*",
    "Access-Control-Expose-Headers": f"Date, Retry-After, {MEMBERS_OF_HEADER}",
    "X-Content-Type-Options": "nosniff",
}


def number(text: str, name: str, most: int) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 20 and int(text) <= most):
        raise web.HTTPBadRequest(text=f"{name} must be a whole number from 0 to {most}\n")
    return int(text)


def not_up(*, has_a_cache: bool = False) -> web.HTTPException:
    more = f"; {site.HAS_A_CACHE}" if has_a_cache else ""
    return web.HTTPServiceUnavailable(text=f"the relay is not up with the bus{more}\n")


def generation_named(lineage: Lineage, request: web.Request) -> Parameters:
    for each in lineage.generations:
        if each.parameters.generation_id == request.match_info["generation"]:
            return each.parameters
    raise not_held()


def not_held() -> web.HTTPException:
    return web.HTTPNotFound(text="no such file is held\n")


@contextmanager
def needing_the_bus() -> Iterator[None]:
    try:
        yield
    except UnavailableError:
        raise not_up() from None
