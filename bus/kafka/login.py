"""TLS and SASL, as aiokafka wants them."""

import asyncio
from typing import Any

from aiokafka import errors
from aiokafka.abc import AbstractTokenProvider
from aiokafka.conn import AIOKafkaConnection, OAuthAuthenticator

from keytide.network.settings import Access

CLIENT_ID = "keytide"


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, access: Access) -> None:
        from keytide.network.oauth import Tokens

        self.tokens = Tokens(access)
        pairs = (pair.partition("=") for pair in (access.oauth_extensions or "").split(",") if pair.strip())
        self._extensions = {key.strip(): value.strip() for key, _, value in pairs}

    async def token(self) -> Any:
        return await asyncio.to_thread(self.tokens.current)

    def extensions(self) -> Any:
        return self._extensions


class _CheckedOAuth(OAuthAuthenticator):  # type: ignore[misc]
    """A broker refuses a token with a challenge, and no error code. aiokafka would take that for a yes."""

    async def step(self, payload: Any) -> Any:
        if payload:
            self._sasl_oauth_token_provider.tokens.forget()
            raise errors.SaslAuthenticationFailed(f"the token was refused: {bytes(payload).decode(errors='replace')}")
        return await super().step(payload)


class Connection(AIOKafkaConnection):  # type: ignore[misc]
    def authenticator_oauth(self) -> Any:
        return _CheckedOAuth(sasl_oauth_token_provider=self._sasl_oauth_token_provider)


def connection_options(access: Access) -> dict[str, Any]:
    if access.sasl_mechanism:
        protocol = "SASL_SSL" if access.tls else "SASL_PLAINTEXT"
    else:
        protocol = "SSL" if access.tls else "PLAINTEXT"
    return {
        "client_id": CLIENT_ID,
        "security_protocol": protocol,
        "ssl_context": access.ssl_context() if access.tls else None,
        "sasl_mechanism": access.sasl_mechanism or "PLAIN",
        "sasl_plain_username": access.username,
        "sasl_plain_password": access.password,
        "sasl_oauth_token_provider": TokenProvider(access) if access.sasl_mechanism == "OAUTHBEARER" else None,
    }


class Login:
    """Gives the options for each new connection, as the settings are then."""

    def __init__(self, access: Access) -> None:
        self._given, self._access = access, access.current()
        self._options = connection_options(self._access)

    def __call__(self) -> dict[str, Any]:
        if (access := self._given.current()) is not self._access:
            self._access, self._options = access, connection_options(access)
        return self._options
