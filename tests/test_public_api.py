"""The public API explains itself: each package opens with an example that runs, and each method names its arguments."""

import inspect
import re
import sys

import pytest

from keytide import authority, proofs, relay, sender, subscriber
from keytide.authority import service
from keytide.sender import refreshing
from keytide.sender.outbox import Outbox

ROLES = (authority, sender, subscriber, proofs, relay)
PUBLIC = [
    *(getattr(package, name) for package in (*ROLES, service) for name in package.__all__),
    Outbox,
    refreshing.refresh,
]
INNER = {"change", "order", "submit", "unwrap", "decode", "prover", "as_member_of", "revoke_targets"}
"""Methods of the main classes that the reference does not list."""


def methods_of(cls):
    found = (getattr(cls, name) for name in vars(cls) if not name.startswith("_") and name not in INNER)
    return [
        each
        for each in found
        if inspect.isroutine(each) and hasattr(each, "__qualname__") and each is not sender.SigningKey.sign
    ]


MAIN_CLASSES = (
    authority.Authority,
    authority.Operator,
    sender.Sender,
    sender.SigningKey,
    Outbox,
    subscriber.Subscriber,
    subscriber.Signer,
    subscriber.Gate,
    subscriber.Publisher,
    proofs.Checker,
)
CALLABLES = [*filter(inspect.isfunction, PUBLIC), *(method for cls in MAIN_CLASSES for method in methods_of(cls))]


def test_every_public_class_has_a_docstring_of_its_own():
    classes = list(filter(inspect.isclass, PUBLIC))
    assert len(classes) > 10
    assert not [cls for cls in classes if not cls.__doc__ or cls.__doc__.startswith(f"{cls.__name__}(")]


@pytest.mark.parametrize("function", CALLABLES, ids=lambda function: function.__qualname__)
def test_a_docstring_names_each_argument_and_what_is_raised(function):
    text, arguments = (
        inspect.getdoc(function),
        [name for name in inspect.signature(function).parameters if name != "self"],
    )
    assert text
    if arguments:
        described = text.partition("Args:\n")[2].partition("\n\n")[0]
        assert re.findall(r"(?m)^    (\w+): ", described) == arguments and "Raises:" in text


def test_the_examples_of_the_packages_run_one_after_the_other(shell):
    said = ""
    for package in ROLES:
        (example,) = re.findall(r"(?s)```python\n(.*?)```", package.__doc__)
        said += shell.program(sys.executable, "-c", example).out
    assert "b'hello'" in said and (shell.directory / "www/head.json").exists()


def test_a_program_can_compare_names_as_keytide_does():
    assert authority.canonical is sender.canonical is subscriber.canonical
    assert subscriber.canonical(" D2 ") in ["d2"]
