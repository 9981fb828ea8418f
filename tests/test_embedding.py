"""The library inside other programs: forks, process pools, threads and notebooks. Each runs as a program of its own."""

import sys
from textwrap import dedent

import pytest

PRELUDE = """
import asyncio, multiprocessing, os, signal, sys, threading, time
from keytide.authority import Authority, Operator
from keytide.sender import Sender, SigningKey
from keytide.subscriber import Subscriber

def forked(work):
    if not (child := os.fork()):
        signal.alarm(60)
        work()
        sys.exit()
    assert os.waitpid(child, 0)[1] == 0, "the child hung or failed"
"""


@pytest.fixture
def run(shell):
    def run(script):
        (shell.directory / "program.py").write_text(PRELUDE + dedent(script))
        return shell.program(sys.executable, "-W", "ignore", "program.py", timeout=150).out

    return run


def test_an_authority_works_on_both_sides_of_a_fork(make_fleet, bus_url, registry_url, run):
    fleet = make_fleet(bus=bus_url, registry=registry_url)
    run("""
        authority = Authority.open("authority")
        authority.enroll("before", "1.key")
        forked(lambda: (authority.enroll("child", "2.key"), authority.revoke("before"), authority.close()))
        forked(lambda: None)
        authority.enroll("after", "3.key")
        assert authority.publish()
    """)
    holders = {holder.name: holder.revoked_from for holder in fleet.authority.holders()}
    assert holders == {"before": fleet.period, "child": None, "after": None}


def test_forks_while_other_threads_are_at_work(fleet, run):
    fleet.enroll("a", home="home"), fleet.authority.publish()
    run("""
        authority, sender = Authority.open("authority"), Sender.load("authority/params.pub")
        device = Subscriber.open("home")
        def work():
            authority.revoke("a", at="+9h")
            device.sync()
            assert device.decrypt(sender.encrypt(b"x", to="a")) == b"x"
        def forever():
            while True:
                work()
        work()
        for _ in range(2):
            threading.Thread(target=forever, daemon=True).start()
        for _ in range(8):
            forked(lambda: (work(), os._exit(0)))
        os._exit(0)
    """)
    assert fleet.authority.ledger.head().revocations == 1


def test_a_fork_while_a_table_is_built(run):
    assert "built" in run("""
        from keytide.scheme import blst_backend
        threading.Thread(target=blst_backend.g2, args=([5] * 40,)).start()
        time.sleep(0.0005)
        forked(lambda: print("built", blst_backend.g2([5] * 40)))
    """)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_a_process_pool_takes_senders_and_subscribers_and_returns_errors(fleet, run, method):
    fleet.enroll("a", home="home"), fleet.authority.publish()
    output = run(f"""
        def round_trip(sender, key, device):
            return device.open_message(sender.encrypt(b"x", to="a", signer=key)).signer == key.public
        def revoke(name):
            Authority.open("authority").revoke(name)
        if __name__ == "__main__":
            device = Subscriber.open("home")
            device.sync()
            with multiprocessing.get_context("{method}").Pool(1) as pool:
                assert pool.apply(round_trip, (Sender.load("authority/params.pub"), SigningKey.generate(), device))
                for argument in ("nobody", Authority.open("authority")):
                    try:
                        pool.apply(revoke, (argument,))
                    except Exception as error:
                        print(error)
    """)
    assert '"nobody" is not enrolled' in output and "call `open` there" in output


def test_a_notebook_cell_has_a_running_loop(make_fleet, bus_url, run):
    make_fleet(bus=bus_url)
    assert "b'hello'" in run("""
        from keytide.authority.service import serve
        async def cell():
            authority = Authority.open("authority")
            worker = asyncio.create_task(serve(authority))
            await asyncio.sleep(0.2)
            worker.cancel()
            await asyncio.wait([worker])
            authority.enroll("a", "a.key")
            authority.publish(), authority.publish(authority.ledger.head().unsealed - 1)
            device = Subscriber.create("home", "a.key")
            assert device.sync().up_to_date
            async with Sender(authority.parameters).outbox(authority.bus_address) as outbox:
                await outbox.send(b"hello", to="a")
            print([message.plaintext async for message in device.receive(once=True)])
        asyncio.run(cell())
    """)


def test_an_outbox_outlives_the_loop_that_first_used_it(make_fleet, bus_url, run):
    fleet = make_fleet(bus=bus_url)
    run(f"""
        outbox = Sender.load("authority/params.pub").outbox("{bus_url}")
        send = lambda: asyncio.run(outbox.send(b"x", to="a"))
        send(), forked(send), send()
    """)
    assert len(fleet.records(fleet.topics.messages)) == 3
