"""Runs the tests of callers that do not stand still. They are in JavaScript, and need a relay."""

import json

from keytide.relay import MessageLimits
from tests.clients.node import enrolled, run_under_node
from tests.harness.fleet import relay_for


def test_callers_that_do_not_stand_still(shell, fleet, age_key):
    given = {
        "params": fleet.params.read_text(),
        "key": enrolled(fleet, "ann"),
        "wrappedKey": enrolled(fleet, "bob", wrap_to=age_key[1]),
        "identity": age_key[0].read_text(),
    }
    fleet.authority.publish()
    with relay_for(fleet, accept_messages=MessageLimits()) as relay:
        (shell.directory / "given.json").write_text(json.dumps(given | {"relay": relay}))
        run_under_node(shell, "callers.js")
