"""TLS, mutual TLS, SASL and the documented ACLs on a real broker, and TLS with a password on a real Redis."""

import asyncio
import base64
import json
import time

import pytest
from aiokafka.conn import create_conn
from aiokafka.protocol.admin import CreateAclsRequest
from confluent_kafka.admin import NewTopic

from keytide.authority.cluster_request import wanted_acls
from keytide.network.settings import load_settings
from keytide.schemas.errors import InputError
from keytide.schemas.parameters import Parameters
from keytide.schemas.topics import Topics
from tests.harness.certificates import make_certificates
from tests.harness.platform import Platform
from tests.harness.processes import front, http_get, metric, wait_for
from tests.harness.saved_forms import SAVED_FORMS
from tests.harness.servers import Kafka, Redis, free_port

pytestmark = pytest.mark.xdist_group("security")

TOPIC, GROUP, LITERAL, PREFIXED, ALLOW = 2, 3, 3, 4, 3
READ, WRITE, CREATE, DESCRIBE_CONFIGS = 3, 4, 5, 10
OAUTH_MODULE = "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule"
ROLES = ("tenant", "worker", "device", "sender", "operator", "joiner")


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
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-512,OAUTHBEARER
listener.name.sasl_ssl.oauthbearer.sasl.jaas.config={OAUTH_MODULE} required unsecuredLoginStringClaim_sub="broker";
listener.name.sasl_ssl.oauthbearer.connections.max.reauth.ms=60000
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
    device, sender, operator = (login(pki, role) for role in ROLES[2:5])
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
    shell.start("serve", "--authority", "a", env=worker).expect("(?s)(?=.*now the leader).*published")
    shell("subscribe", "--home", "h", "--key", "pump.key", "--once", env=device)
    shell("send", *params, "--bus", url, "--to", "pump", input=b"over TLS", env=sender)
    wait_for(lambda: "over TLS" in shell("receive", "--home", "h", "--once", env=device).out)
    assert "denies access" in shell("send", *params, "--bus", url, "--to", "pump", env=device, status=1).err
    shell("revoke", *params, "--bus", url, "--operator-key", "ops.key", "pump", env=operator)
    assert "leaf 0 is revoked" in shell("watch", *params, "--bus", url, "--once", env=device).out

    ticket = shell("ticket", "create", "--authority", "a", "new", env=worker).stdout
    join = ("join", "--home", "new", "--ticket", "-")
    assert "denies access" in shell(*join, input=ticket, env=login(pki, "joiner"), status=1).err
    assert not (shell.directory / "new").exists()
    for acl in wanted_acls(Topics(Parameters.load(shell.directory / "a/params.pub")), ""):
        if acl.role in ("joiner", "device"):  # It has one login, before it has joined and after.
            allow(broker, "joiner", acl.name, *({"Read": READ, "Write": WRITE}[each] for each in acl.operations))
    wait_for(lambda: "joined as" in shell(*join, input=ticket, env=login(pki, "joiner"), status=None).out)


def test_with_no_right_to_create_topics_what_init_asks_for_is_enough(broker, pki, shell):
    tenant, platform = login(pki, "tenant"), Platform(broker.url)
    result = shell("init", "a", "--bus", f"{broker.sasl_url}/team.", "--replicas", 1, env=tenant)
    assert "Authorization failed" in result.err and "Topics to ask for" in result.out
    assert "may not see it" in shell("topics", "--authority", "a", "--check", env=tenant, status=1).out
    asked = json.loads(shell("topics", "--authority", "a", "--json").out)
    new = [NewTopic(t["name"], t["partitions"], t["replicas"], config=t["settings"]) for t in asked["topics"]]
    assert all(made.result() is None for made in platform.admin.create_topics(new).values())
    on_topics, on_group = (acl for acl in asked["acls"] if acl["role"] == "worker")
    codes = {"Read": READ, "Write": WRITE, "DescribeConfigs": DESCRIBE_CONFIGS}
    allow(broker, "tenant", on_topics["name"], *map(codes.get, on_topics["operations"]), pattern=PREFIXED)
    worker = shell.start("serve", "--authority", "a", "--listen", 0, env=tenant)
    wait_for(lambda: b"denies access to the group team.keytide-" in http_get(worker.url + "/readyz")[2])
    allow(broker, "tenant", on_group["name"], READ, kind=GROUP)
    wait_for(lambda: http_get(worker.url + "/readyz")[0] == 200 and metric(worker, "leader") == 1)
    assert "sound" in shell("topics", "--authority", "a", "--check", env=tenant).out


def token(lifetime):
    """Unsigned, which a broker takes if it is told to. It still checks the times."""
    claims = {"sub": "worker", "iat": int(time.time()) - 100, "exp": int(time.time()) + lifetime}
    parts = (base64.urlsafe_b64encode(json.dumps(part).encode()).rstrip(b"=") for part in ({"alg": "none"}, claims))
    return b".".join(parts).decode() + "."


def oauth(pki, **settings):
    named = {f"KEYTIDE_KAFKA_{name.upper()}": value for name, value in settings.items()}
    return {"KEYTIDE_KAFKA_CA_FILE": str(pki / "ca.pem"), "KEYTIDE_KAFKA_SASL_MECHANISM": "OAUTHBEARER", **named}


def test_oauth_by_client_credentials_outlives_its_tokens(broker, pki, shell):
    def issue(request):
        if request.headers["Authorization"] != "Basic " + base64.b64encode(b"client:s%3Acret").decode():
            return 401, b""
        return 200, json.dumps({"access_token": token(5), "expires_in": 4}).encode()

    with front(issue) as url:
        env = oauth(pki, oauth_token_url=f"{url}/token", username="client", password="s:cret")
        init = ("init", "a", "--bus", broker.sasl_url, "--period-length", "1s")
        assert "answered 401" in shell(*init, env=env | {"KEYTIDE_KAFKA_PASSWORD": "wrong"}, status=1).err
        shell(*init, env=env)
        worker = shell.start("serve", "--authority", "a", "--listen", 0, env=env)
        worker.expect("now the leader")
        count = worker.log.count("published")
        wait_for(lambda: worker.log.count("published") > count + 12 and metric(worker, "leader") == 1)
        assert "cannot reach" not in worker.log


def test_oauth_by_a_command(broker, pki, shell):
    init = ("init", "a", "--bus", broker.sasl_url)
    for command, cause in ((f"echo {token(-50)}", "the token was refused"), ("false", "ended with status 1")):
        said = shell(*init, env=oauth(pki, oauth_token_command=command), status=1).err
        assert cause in said and "eyJ" not in said
    shell(*init, env=oauth(pki, oauth_token_command=f"echo {token(600)}"))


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
