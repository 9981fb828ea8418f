"""TLS, mutual TLS, SASL and the documented ACLs on a real broker, and TLS with a password on a real Redis."""

import asyncio

import pytest
from aiokafka.conn import create_conn
from aiokafka.protocol.admin import CreateAclsRequest

from keytide.network.settings import load_settings
from keytide.schemas.errors import InputError
from keytide.schemas.parameters import Parameters
from tests.harness.certificates import make_certificates
from tests.harness.processes import wait_for
from tests.harness.saved_forms import SAVED_FORMS
from tests.harness.servers import Kafka, Redis, free_port

pytestmark = pytest.mark.xdist_group("security")

TOPIC, GROUP, LITERAL, PREFIXED, ALLOW = 2, 3, 3, 4, 3
READ, WRITE, CREATE = 3, 4, 5
ROLES = ("worker", "device", "sender", "operator")


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    directory = tmp_path_factory.mktemp("pki")
    make_certificates(directory)
    return directory


@pytest.fixture(scope="module")
def broker(pki):
    plain, controller, sasl, mutual = (free_port() for _ in range(4))
    users = " ".join(f'user_{role}="{role}-secret"' for role in ROLES)
    extra = f"""
listeners=PLAINTEXT://127.0.0.1:{plain},CONTROLLER://127.0.0.1:{controller},SASL_SSL://127.0.0.1:{sasl},SSL://127.0.0.1:{mutual}
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,SASL_SSL:SASL_SSL,SSL:SSL
ssl.keystore.type=PEM
ssl.keystore.location={pki}/both.pem
ssl.truststore.type=PEM
ssl.truststore.location={pki}/ca.pem
listener.name.ssl.ssl.client.auth=required
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-512
listener.name.sasl_ssl.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule required {users};
listener.name.sasl_ssl.scram-sha-512.sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required;
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
super.users=User:ANONYMOUS;User:CN=test
"""
    scram = "SCRAM-SHA-512=[name=worker,password=worker-secret]"
    with Kafka(pki, plain, extra, KAFKA_CONTROLLER_PORT=str(controller), KAFKA_SCRAM=scram) as server:
        server.sasl_url, server.mutual_url = f"kafka://127.0.0.1:{sasl}", f"kafka://127.0.0.1:{mutual}"
        allow(server, "worker", "keytide-", READ, WRITE, CREATE, pattern=PREFIXED)
        allow(server, "worker", "keytide-", READ, pattern=PREFIXED, kind=GROUP)
        yield server


def allow(broker, user, name, *operations, pattern=LITERAL, kind=TOPIC):
    async def run():
        connection = await create_conn("127.0.0.1", broker.port)
        for operation in operations:
            response = await connection.send(
                CreateAclsRequest(kind, name, pattern, f"User:{user}", "*", operation, ALLOW)
            )
            assert response.creation_responses[0][0] == 0
        connection.close()

    asyncio.run(run())


def login(pki, role, mechanism="PLAIN", password=None):
    return {
        "KEYTIDE_KAFKA_CA_FILE": str(pki / "ca.pem"),
        "KEYTIDE_KAFKA_SASL_MECHANISM": mechanism,
        "KEYTIDE_KAFKA_USERNAME": role,
        "KEYTIDE_KAFKA_PASSWORD": password or f"{role}-secret",
    }


def test_every_role_works_over_sasl_and_tls_with_only_the_documented_acls(broker, pki, shell):
    worker, url, params = login(pki, "worker", "SCRAM-SHA-512"), broker.sasl_url, ("--params", "a/params.pub")
    device, sender, operator = (login(pki, role) for role in ROLES[1:])
    shell("init", "a", "--bus", url, "--period-length", "2s", "--partitions", "2", env=worker)
    prefix = f"keytide-{Parameters.load(shell.directory / 'a/params.pub').id}"
    for role, topic, operation in (
        ("device", "updates", READ),
        ("device", "messages", READ),
        ("device", "events", READ),
        ("sender", "messages", WRITE),
        ("operator", "commands", WRITE),
        ("operator", "receipts", READ),
    ):
        allow(broker, role, f"{prefix}-{topic}", operation)
    shell("operator", "add", "--authority", "a", "ops", shell("keygen", "-o", "ops.key").out.strip(), env=worker)
    shell("enroll", "--authority", "a", "pump", "-o", "pump.key", env=worker)
    shell.start("serve", "--authority", "a", env=worker).expect("now the leader(.|\n)*published")
    shell("subscribe", "--home", "h", "--key", "pump.key", "--once", env=device)
    shell("send", *params, "--bus", url, "--to", "pump", input=b"over TLS", env=sender)
    wait_for(lambda: "over TLS" in shell("receive", "--home", "h", "--once", env=device).out)
    assert "denies access" in shell("send", *params, "--bus", url, "--to", "pump", env=device, status=1).err
    shell("revoke", *params, "--bus", url, "--operator-key", "ops.key", "pump", env=operator)
    assert "leaf 0 is revoked" in shell("watch", *params, "--bus", url, "--once", env=device).out


def test_a_wrong_password_or_an_unknown_certificate_is_named(broker, pki, shell):
    init = ("init", "a", "--bus", broker.sasl_url)
    refused = shell(*init, env=login(pki, "worker", password="hunter2"), status=1).err
    assert "Authentication failed" in refused and "hunter2" not in refused
    distrusting = login(pki, "worker") | {"KEYTIDE_KAFKA_CA_FILE": "", "KEYTIDE_KAFKA_TLS": "true"}
    assert "certificate verify failed" in shell(*init, env=distrusting, status=1).err
    assert "expects TLS or SASL" in shell(*init, status=1).err
    assert not (shell.directory / "a").exists()


def test_mutual_tls_from_a_config_file(broker, pki, shell):
    init = ("init", shell.directory / "a", "--bus", broker.mutual_url)
    assert broker.mutual_url in shell(*init, env={"KEYTIDE_KAFKA_CA_FILE": str(pki / "ca.pem")}, status=1).err
    (pki / "client.toml").write_text('[kafka]\nca_file = "ca.pem"\ncert_file = "cert.pem"\nkey_file = "key.pem"\n')
    shell("--config", pki / "client.toml", *init)
    shell.start("--config", pki / "client.toml", "serve", "--authority", "a").expect("now the leader")


def test_redis_with_tls_and_a_password(pki, shell, tmp_path):
    port = free_port()
    files = f"tls-cert-file {pki}/cert.pem\ntls-key-file {pki}/key.pem\ntls-ca-cert-file {pki}/ca.pem"
    settings = {f"KEYTIDE_REDIS_{name.upper()}_FILE": str(pki / f"{name}.pem") for name in ("ca", "cert", "key")}
    with Redis(tmp_path / "redis", extra=f"tls-port {port}\n{files}\nrequirepass hunter2\n"):
        refused = shell("init", "a", "--registry", f"rediss://:wrong-one@127.0.0.1:{port}", env=settings, status=1).err
        assert "password" in refused and "wrong-one" not in refused
        settings["KEYTIDE_REDIS_PASSWORD"] = "hunter2"
        shell("init", "a", "--registry", f"rediss://127.0.0.1:{port}", env=settings)
        shell("enroll", "--authority", "a", "pump", "-o", "pump.key", env=settings)
        assert "pump" in shell("list", "--authority", "a", env=settings).out


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_settings_as_editors_save_them(tmp_path, monkeypatch, form):
    text = '[kafka]\nsasl_mechanism = "plain"\nusername = "büro"\npassword_file = "secret"\n'
    (tmp_path / "keytide.toml").write_bytes(SAVED_FORMS[form](text))
    (tmp_path / "secret").write_bytes("pass word\r\n".encode("utf-16"))
    access = load_settings(tmp_path).kafka
    assert (access.sasl_mechanism, access.username, access.password) == ("PLAIN", "büro", "pass word")
    assert "pass word" not in repr(access)
    monkeypatch.setenv("KEYTIDE_KAFKA_PASSWORD", "other")
    assert load_settings(tmp_path).kafka.password == "other"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[kafka]\ntsl = true", "not a setting"),
        ('[kafka]\ntls = "yes"', "true or false"),
        ("[kafka", "line 1|end of"),
        ('kafka.username = "a"', "SASL needs"),
        ("version = 2", "upgrade"),
    ],
)
def test_bad_settings_name_the_cause(tmp_path, text, cause):
    (tmp_path / "keytide.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_settings(tmp_path)
