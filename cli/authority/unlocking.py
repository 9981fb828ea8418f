"""Passphrases for the master key: from the environment or a prompt, and never from an argument."""

import os
from getpass import getpass

import click

from keytide.authority import Authority, Lock, Unlock
from keytide.cli.console.options import combined
from keytide.cli.console.running import start_logging
from keytide.reporting.errors import InputError
from keytide.storage.files import secret_from_environment

lock_options = combined(
    click.option("--passphrase", is_flag=True, help="Keep the master key under a passphrase."),
    click.option("--master-to", metavar="KEY", help="Keep the master key locked to this age or SSH public key."),
)


def prompting() -> Unlock:
    return Unlock(ask=(lambda: getpass("Passphrase of the master key: ")) if os.isatty(0) else None)


def open_authority(directory: str) -> Authority:
    start_logging()
    return Authority.open(directory, unlock=prompting())


def chosen_lock(passphrase: bool, master_to: str | None, variable: str) -> Lock:
    if not passphrase:
        return Lock(recipient=master_to)
    text = secret_from_environment(variable)
    if text is None:
        if not os.isatty(0):
            raise InputError(f"there is no terminal to ask on; set {variable} or {variable}_FILE")
        text = getpass("New passphrase: ")
        if getpass("Once more: ") != text:
            raise InputError("the passphrases differ")
    return Lock(text, master_to)
