import pytest


@pytest.fixture
def ready(fleet):
    """A home with the current key of "a", in the shell's directory."""
    device = fleet.enroll("a", home="home", groups="north")
    fleet.authority.publish()
    device.sync()
    return fleet
