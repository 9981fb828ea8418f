import pytest

from tests.harness.secrets import publisher_of


@pytest.fixture
def fleet(make_fleet):
    fleet = make_fleet(ago=60)
    fleet.authority.publish()
    return fleet


@pytest.fixture
def controller(fleet):
    return fleet.enroll("controller")


@pytest.fixture
def publisher(fleet, controller):
    return publisher_of(fleet, controller)


@pytest.fixture
def pump(fleet):
    return fleet.enroll("pump-1", groups=["pumps"])
