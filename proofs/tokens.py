"""What is asked of a token, beside the age and the truth of its proof."""

from keytide.proofs.authors import Authors
from keytide.reporting.errors import InputError, ProofError
from keytide.reporting.text import quoted
from keytide.runtime.frozen import frozen
from keytide.schemas.periods import format_time
from keytide.schemas.proofs.token import Token, check_audience


def bare_token(text: str) -> str:
    """From the value of an `Authorization` header, or from a token as it is."""
    scheme, _, rest = text.strip().partition(" ")
    return rest.lstrip() if scheme.lower() == "bearer" else scheme + rest


def require_unexpired(expires: int, now: float) -> None:
    if now >= expires:
        raise ProofError(f"the token expired at {format_time(expires)}, and it is {format_time(now)} here")


@frozen
class TokenPolicy:
    audience: str
    authors: Authors
    allows_anonymous: bool

    def __post_init__(self) -> None:
        check_audience(self.audience)

    def read(self, text: str, now: float) -> Token:
        """The token, if nothing but its proof is left to check."""
        try:
            token = Token.from_text(text)
        except InputError as error:
            raise ProofError(str(error)) from None
        if token.audience != self.audience:
            raise ProofError(f"the token is for the audience {quoted(token.audience)}, not {quoted(self.audience)}")
        require_unexpired(token.expires, now)
        if token.proof.name is None and not self.allows_anonymous:
            raise ProofError("the token is anonymous, and only one with a name is taken")
        self.authors.require(token.proof.claimed_author)
        return token
