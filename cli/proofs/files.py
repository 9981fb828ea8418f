"""`sign` and `verify`."""

import click

from keytide.cli.console import options, proof_options
from keytide.cli.console.piping import reading, writing
from keytide.cli.console.running import start_logging
from keytide.cli.console.terminal import show, to_json
from keytide.proofs import Checker
from keytide.proofs.tokens import bare_token
from keytide.reporting.errors import InputError, ProofError, about
from keytide.schemas.proofs.proof import Proof
from keytide.schemas.proofs.token import Token
from keytide.storage.files import read_limited
from keytide.storage.outputs import Contents
from keytide.storage.streams import STDIN


@click.command()
@options.home()
@proof_options.claims
@click.option("-o", "--output", type=options.OUTPUT, metavar="PROOF", help="Write here, not to standard output.")
@options.source
def sign(home: str, as_groups: tuple[str, ...], anonymous: bool, output: str | None, source: str) -> None:
    """Sign a file as this device's name, and write the proof.

    A proof is believed until two minutes after its period, unless `verify` is given --max-age.
    """
    start_logging()
    with (
        proof_options.signing_as(home, as_groups, anonymous) as signer,
        reading(source, "Signing") as file,
        writing(output, source, Contents.PUBLIC) as target,
    ):
        target.write(signer.sign(file.stream))


def _is_a_token(text: bytes) -> bool:
    try:
        Token.from_text(bare_token(text.decode(errors="replace")))
    except InputError:
        return False
    return True


def _read_proof(path: str) -> bytes:
    with about(path):
        text = read_limited(path)
        if _is_a_token(text):
            raise InputError("it is a token, which is for a gate; the proof of a file comes from `keytide sign`")
        return Proof.from_text(text).encode()


@click.command()
@options.params()
@click.option("--proof", "proof_path", type=options.INPUT, metavar="PROOF", required=True, help="From `keytide sign`.")
@proof_options.authors
@options.as_json
@options.source
def verify(
    params: str,
    proof_path: str,
    from_names: tuple[str, ...],
    from_groups: tuple[str, ...],
    max_age: int,
    as_json: bool,
    source: str,
) -> None:
    """Check who has signed a file, with no network.

    Without --from or --from-group, any key of the authority will do.
    """
    checker, proof = Checker.load(params), _read_proof(proof_path)
    with reading(source, "Checking") as file:
        try:
            author = checker.verify(
                file.stream, proof, from_names=from_names or None, from_groups=from_groups or None, max_age=max_age
            )
        except ProofError as error:
            if source == STDIN and file.was_empty:
                error.args = (f"{error}. It read standard input, which was empty; name the file that was signed",)
            raise
    period = checker.lineage.base.schedule.describe(author.period)
    show(to_json({"from": author}) if as_json else f"signed by {author} in {period}")
