"""`token` and `gate`."""

import click

from keytide.cli.console import options, proof_options
from keytide.cli.console.running import run_until_stopped, start_logging
from keytide.cli.console.terminal import show
from keytide.subscriber import Subscriber


@click.command()
@options.home()
@click.option("--audience", metavar="TEXT", required=True, help="The gate's, such as api.example.org.")
@proof_options.claims
@click.option("--expires", type=proof_options.LENGTH, metavar="LENGTH", help="How long it lasts. Default: 5m.")
def token(home: str, audience: str, as_groups: tuple[str, ...], anonymous: bool, expires: int | None) -> None:
    """Print a token for a gate, to send as `Authorization: Bearer`.

    It also ends two minutes after its period, so make a new one every minute or so.
    """
    start_logging()
    with proof_options.signing_as(home, as_groups, anonymous) as signer:
        show(signer.token(audience, expires=expires))


@click.command()
@options.home()
@click.option("--audience", metavar="TEXT", required=True, help="The one that tokens must be for.")
@options.listen("Default: 127.0.0.1:8081.", default="127.0.0.1:8081")
@proof_options.from_groups
@click.option(
    "--allow-anonymous", is_flag=True, help="Take tokens with no name, which a revocation ends only by periods."
)
@proof_options.max_age
@click.option(
    "--proxies",
    type=click.IntRange(0),
    default=1,
    metavar="N",
    help="How many in front add to X-Forwarded-For. Default: 1.",
)
@options.log_format
def gate(
    home: str,
    audience: str,
    listen: str,
    from_groups: tuple[str, ...],
    allow_anonymous: bool,
    max_age: int,
    proxies: int,
    log_format: str,
) -> None:
    """Tell a proxy which requests come from live devices.

    The proxy asks at /check, and gets 200 with the name in X-Keytide-Name, or 401. The home's key must be in the
    group keytide:gates, which hears of each revocation at once.
    """
    start_logging(log_format)
    with Subscriber.open(home) as subscriber:
        made = subscriber.gate(
            audience, from_groups=from_groups or None, allow_anonymous=allow_anonymous, max_age=max_age
        )
        run_until_stopped(made.serve(listen, proxies=proxies))
