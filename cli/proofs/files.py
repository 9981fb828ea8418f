"""`sign` and `verify`."""

import click

from keytide.cli.console import options, proof_options
from keytide.cli.console.piping import reading, writing
from keytide.cli.console.running import start_logging
from keytide.cli.console.terminal import show, to_json
from keytide.proofs import Checker
from keytide.reporting.errors import about
from keytide.schemas.proofs.proof import Proof
from keytide.storage.files import read_limited
from keytide.storage.outputs import Contents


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
    checker = Checker.load(params)
    with about(proof_path):
        proof = Proof.from_text(read_limited(proof_path)).encode()
    with reading(source, "Checking") as file:
        author = checker.verify(
            file.stream, proof, from_names=from_names or None, from_groups=from_groups or None, max_age=max_age
        )
    period = checker.lineage.base.schedule.describe(author.period)
    show(to_json({"from": author}) if as_json else f"signed by {author} in {period}")
