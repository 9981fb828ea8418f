"""Keys as they are pasted, SSH keys, typing errors, and options from the environment."""

import pytest
from cryptography.hazmat.primitives import serialization as forms
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from keytide.schemas.errors import InputError
from keytide.schemas.names import canonical

KINDS = {
    "ed25519": ed25519.Ed25519PrivateKey.generate,
    "rsa": lambda: rsa.generate_private_key(65537, 2048),
    "ecdsa": lambda: ec.generate_private_key(ec.SECP256R1()),
}


def ssh_key(path, kind):
    key = KINDS[kind]()
    path.write_bytes(key.private_bytes(forms.Encoding.PEM, forms.PrivateFormat.OpenSSH, forms.NoEncryption()))
    return key.public_key().public_bytes(forms.Encoding.OpenSSH, forms.PublicFormat.OpenSSH).decode()


@pytest.mark.parametrize("kind", ["ed25519", "rsa"])
def test_an_ssh_host_key_does_for_an_age_key(fleet, shell, kind):
    public = ssh_key(fleet.path / "host_key", kind)
    shell("enroll", "--authority", "authority", "a", "--wrap-to", f"pump.example {public} root@pump\r\n", "-o", "a.key")
    fleet.authority.publish()
    shell("subscribe", "--home", "home", "--key", "a.key", "--identity", "host_key", "--once")
    file = shell("encrypt", "--params", fleet.params, "--to", "a", "-r", public, input=b"hello").stdout
    assert shell.program("age", "-d", "-i", "host_key", input=file).out == "hello"


def test_an_ssh_key_under_a_passphrase(fleet, shell):
    shell.program("ssh-keygen", "-q", "-t", "ed25519", "-N", "open sesame", "-f", "id")
    fleet.authority.enroll("a", fleet.path / "a.key", wrap_to=(fleet.path / "id.pub").read_text())
    fleet.authority.publish()
    subscribe = ("subscribe", "--home", "home", "--key", "a.key", "-i", "id", "--once")
    assert "KEYTIDE_IDENTITY_PASSPHRASE" in shell(*subscribe, status=1).err
    assert "not the SSH key's passphrase" in shell(*subscribe, env={"KEYTIDE_IDENTITY_PASSPHRASE": "x"}, status=1).err
    shell(*subscribe, env={"KEYTIDE_IDENTITY_PASSPHRASE": "open sesame"})


def test_a_key_that_age_cannot_use_is_named_and_never_repeated(fleet):
    ecdsa = ssh_key(fleet.path / "host_key", "ecdsa")
    private = (fleet.path / "host_key").read_text()
    for text, cause in ((ecdsa, "ssh-ed25519 and ssh-rsa"), (private, "a private key"), ("id.pub", "the key itself")):
        with pytest.raises(InputError, match=cause) as caught:
            fleet.authority.enroll("a", fleet.path / "a.key", wrap_to=text)
        assert private.split()[4] not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_public_key_as_windows_saves_it(fleet, shell, encoding):
    fleet.enroll("a", home="home"), fleet.authority.publish()
    (fleet.path / "sign.pub").write_bytes(shell("keygen", "-o", "sign.key").out.replace("\n", "\r\n").encode(encoding))
    shell("subscribe", "--home", "home", "--once")
    shell("encrypt", "--params", fleet.params, "--to", "a", "--sign", "sign.key", "-o", "m", input=b"hello")
    assert (
        shell.program("bash", "-c", 'keytide decrypt --home home --require-signer "$(cat sign.pub)" m').out == "hello"
    )
    assert shell("decrypt", "--home", "home", "--require-signer", "x", "m", status=1).err.startswith(
        "keytide: the required signer:"
    )


def test_a_refused_name_says_which_character():
    with pytest.raises(InputError, match=r"U\+200B \(ZERO WIDTH SPACE\), at position 6"):
        canonical("Pumpé\u200b7")


@pytest.mark.parametrize(
    ("typed", "meant"), [("enrol", "enroll"), ("recieve", "receive"), ("ls", "list"), ("operator ad", "add")]
)
def test_a_mistyped_command_gets_a_suggestion(shell, typed, meant):
    assert f'Did you mean "{meant}"' in shell(*typed.split(), status=2).err


def test_places_come_from_the_environment_and_the_command_line_wins(fleet, shell):
    env = {"KEYTIDE_AUTHORITY": "authority", "KEYTIDE_HOME": "home", "KEYTIDE_PARAMS": str(fleet.params)}
    for command in ("enroll a -o a.key", "publish", "subscribe --key a.key --once", "export -o b", "import b"):
        shell(*command.split(), env=env)
    assert shell("decrypt", input=shell("encrypt", "--to", "a", input=b"hello", env=env).stdout, env=env).out == "hello"
    assert "imported" in shell("import", "b", "--bus", "site.db", env=env).out
    assert "Holders" in shell("status", "--authority", "authority", env=env).out
    assert "both" in shell("status", env=env, status=2).err
    assert 'revoked "a"' in shell("revoke", "a", env=env).out


def test_a_mistyped_path_does_not_replace_a_homes_bus(fleet, shell):
    home = ("--home", fleet.enroll("a").home.path)
    fleet.authority.publish()
    assert "keeps the bus" in shell("subscribe", *home, "--once", "--bus", "typo.db", status=1).err
    assert "has the key" in shell("subscribe", *home, "--once").out
