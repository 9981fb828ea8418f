"""A fleet gets a new Wi-Fi secret each period, and a stolen device stops getting it.

With --relay, all goes over HTTP. `controller` and `device` are the two parts to take into a real system.
"""

import asyncio
import secrets
import socket
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable
from pathlib import Path

from keytide import relay
from keytide.authority import Authority
from keytide.authority.service import serve
from keytide.schemas.errors import RevokedError
from keytide.sender import Sender, SigningKey
from keytide.subscriber import Subscriber

FLEET = ("camera-1", "camera-2", "camera-3")
STOLEN = "camera-2"


async def controller(params: Path, bus: str, key: SigningKey) -> AsyncIterator[tuple[int, str]]:
    """Sends one small signed message each period, however large the fleet is."""
    sender = Sender.load(params)
    schedule = sender.parameters.schedule
    async with sender.outbox(bus) as outbox:
        while True:
            period, secret = schedule.period_at(time.time()), secrets.token_urlsafe(12)
            await outbox.send(secret.encode(), group="wifi", period=period, signer=key)
            yield period, secret
            await asyncio.sleep(schedule.start(period + 1) - time.time())


async def device(home: Path, controller_key: str, apply: Callable[[int, str], None]) -> None:
    """Applies each new secret. Anyone can encrypt to the group, so it insists on the controller's signature."""
    newest = -1
    with Subscriber.open(home) as subscriber:
        async for message in subscriber.receive(require_signer=controller_key):
            if message.period > newest:  # An old message that is played again must not bring its secret back.
                newest = message.period
                apply(message.period, message.plaintext.decode())


async def start_relay(params: Path, bus: str) -> tuple[str, asyncio.Task[None]]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    task = asyncio.create_task(relay.serve(params, bus, address, accept_messages=relay.MessageLimits()))
    await asyncio.sleep(1)  # For it to listen. Devices would try again, but a sender does not.
    return f"http://{address}", task


async def run_device(home: Path, signer: str, got: dict[int, str]) -> None:
    try:
        await device(home, signer, got.__setitem__)
    except RevokedError as error:
        print(f"{home.name}: {error}")


async def main(directory: Path, *, through_a_relay: bool) -> None:
    key, got = SigningKey.generate(), {name: dict[int, str]() for name in FLEET}

    with Authority.create(directory / "authority", period_length="2s") as authority:
        params, bus = directory / "authority/params.pub", authority.bus_address
        tasks = [asyncio.create_task(serve(authority))]
        if through_a_relay:
            bus, task = await start_relay(params, bus)
            tasks.append(task)
        for name in FLEET:
            authority.enroll(name, directory / f"{name}.key", groups="wifi")
            Subscriber.create(directory / name, directory / f"{name}.key", bus=bus).close()
        tasks += [asyncio.create_task(run_device(directory / name, key.public, got[name])) for name in FLEET]
        rounds, revoked_from = 0, None
        async with asyncio.timeout(60):
            async for period, secret in controller(params, bus, key):
                shut_out = revoked_from is not None and period >= revoked_from
                expected = [name for name in FLEET if not (shut_out and name == STOLEN)]
                while not all(period in got[name] for name in expected):
                    await asyncio.sleep(0.05)
                readers = [name for name in FLEET if got[name].get(period) == secret]
                print(f"period {period}: the secret reached {', '.join(readers)}")
                if readers != expected:
                    raise SystemExit("the wrong devices got the secret")
                if (rounds := rounds + 1) == 2:
                    revoked_from = authority.revoke(STOLEN).effective_period
                    print(f"{STOLEN} is stolen, and revoked from period {revoked_from}")
                if shut_out and period > (revoked_from or 0):
                    break
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(main(Path(scratch), through_a_relay="--relay" in sys.argv))
