"""A terminal chat: python chat.py HOME SIGNING_KEY ROSTER

A line goes to the group "room", or to one name if it begins with `@name`. The roster has a name and
its public key on each line: a message says who signed it, and the roster says who that is.
"""

import asyncio
import sys
import threading
from pathlib import Path

from keytide.schemas.errors import KeytideError
from keytide.schemas.text import printable
from keytide.sender import Sender, SigningKey
from keytide.subscriber import Subscriber


async def listen(subscriber: Subscriber, names: dict[str, str]) -> None:
    async for message in subscriber.receive(require_signer=names):
        aside = "" if message.recipient.is_group else " (to you)"
        print(
            f"<{names[message.signer or '']}>{aside} {printable(message.plaintext.decode(errors='replace'))}",
            flush=True,
        )


async def talk(subscriber: Subscriber, key: SigningKey) -> None:
    lines, loop = asyncio.Queue[str](), asyncio.get_running_loop()

    def read() -> None:
        while line := sys.stdin.readline():
            loop.call_soon_threadsafe(lines.put_nowait, line)
        loop.call_soon_threadsafe(lines.put_nowait, "")

    threading.Thread(target=read, daemon=True).start()
    async with Sender(subscriber.home.lineage).outbox(subscriber.home.bus) as outbox:
        while line := await lines.get():
            first, _, rest = line.strip().partition(" ")
            if first.startswith("@") and rest:
                await outbox.send(rest.encode(), to=first[1:], signer=key)
            elif first:
                await outbox.send(line.strip().encode(), group="room", signer=key)


async def main(home: str, key: str, roster: str) -> None:
    names = {public: name for name, public in map(str.split, Path(roster).read_text().splitlines())}
    with Subscriber.open(home) as subscriber:
        tasks = [
            asyncio.create_task(work) for work in (listen(subscriber, names), talk(subscriber, SigningKey.load(key)))
        ]
        done, pending = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in pending:
            task.cancel()
        await asyncio.wait(tasks)
        done.pop().result()


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    try:
        asyncio.run(main(*sys.argv[1:]))
    except KeytideError as error:
        print(f"* {error}", flush=True)
        sys.exit(error.exit_status)
    except KeyboardInterrupt:
        pass
