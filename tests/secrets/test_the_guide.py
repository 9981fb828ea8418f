"""The guide's certificate and key, in a real nginx on each of three devices."""

import re
import ssl
from contextlib import ExitStack

import pytest

from tests.harness.certificates import make_certificates
from tests.harness.fleet import sync_by
from tests.harness.nginx import tls_nginx
from tests.harness.processes import wait_for
from tests.harness.servers import ROOT, debian_program

GUIDE = (ROOT / "docs/guides/secret.md").read_text()


@pytest.fixture
def fleet(make_fleet):
    fleet = make_fleet()
    fleet.authority.publish()
    return fleet


def test_it_has_at_most_ten_commands():
    script = re.sub(r"(?s)<<'END'.*?END", "", "".join(re.findall(r"(?s)```sh\n(.*?)```", GUIDE)))
    assert len(script.splitlines()) <= 10 and "```python" not in GUIDE


def test_a_tls_key_is_rotated_on_the_new_and_the_sleeping_device_and_not_the_stolen(fleet, publisher, shell, tmp_path):
    def renew():
        make_certificates(tmp_path)
        info = publisher.follow("tls", {part: tmp_path / f"{part}.pem" for part in ("cert", "key")}, group="pumps")
        fleet.next_period(info.period - fleet.period)
        return (tmp_path / "cert.pem").read_text()

    def set_up(name):
        device, directory = fleet.enroll(name, groups=["pumps"]), tmp_path / name
        config = re.search(r"(?s)```toml\n(.*?)```", GUIDE)[1].replace("/run/keytide", str(directory))
        reload = f"{debian_program('nginx')} -e stderr -c {directory}/nginx.conf -s"
        (device.home.path / "keytide.toml").write_text(config.replace("nginx -s", reload))
        assert {each.state for each in sync_by("relay", fleet, device).secrets} == {"not applied"}
        port = running.enter_context(tls_nginx(shell, directory))
        assert [each.fault for each in device.sync().secrets] == [None, None]
        return device, lambda: ssl.get_server_certificate(("127.0.0.1", port))

    with ExitStack() as running:
        first = renew()
        (stolen, stolen_shows), (sleeper, sleeper_shows) = set_up("stolen"), set_up("sleeper")
        assert stolen_shows() == sleeper_shows() == first
        fleet.authority.revoke("stolen")
        renew(), stolen.sync()
        newest = renew()
        fleet.next_period(5)
        _, new_shows = set_up("new")
        stolen.sync(), sync_by("relay", fleet, sleeper)
        wait_for(lambda: sleeper_shows() == newest)
        assert (new_shows(), stolen_shows()) == (newest, first)
