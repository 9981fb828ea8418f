"""The tarball, as a new user gets it: in an empty project, under Node and through a bundler into a browser."""

import json
import re
import shutil

from keytide.relay import MessageLimits
from tests.clients.browser import chromium
from tests.clients.node import CLIENT, enrolled
from tests.harness.fleet import relay_for
from tests.harness.processes import front
from tests.harness.servers import ROOT

TOOLS = CLIENT / "node_modules/.bin"
PROGRAM = """
import { Sender, Subscriber, type Signer } from "keytide";

export async function run(paramsText: string, keyText: string, relayUrl: string): Promise<string[]> {
  const bytes = new TextEncoder().encode("hello");
  const sender = await Sender.load(paramsText);
  const message = await sender.encrypt(bytes, { to: "pump-7" });
  const subscriber = await Subscriber.create(keyText, { bus: relayUrl });
  await subscriber.sync();
  const plaintexts = [await subscriber.decrypt(message)];
  const bodies = [message, await subscriber.decrypt(message), (await subscriber.openMessage(message)).plaintext];
  for (const body of bodies) new Request(relayUrl, { method: "POST", body }), new Blob([body]);
  const signer: Signer = subscriber.signer();
  const id = await sender.send(relayUrl, bytes, { to: "pump-7", signer });
  for await (const opened of subscriber.receive()) {
    if (opened.id !== id) continue;
    plaintexts.push(opened.plaintext);
    break;
  }
  return plaintexts.map((plaintext) => new TextDecoder().decode(plaintext));
}
"""
# The longest stretch for which a timer could not run, as a share of the whole scan.
IN_THE_PAGE = """(async () => {
  const { run } = await import("/bundle.js");
  const times = [performance.now()];
  const timer = setInterval(() => times.push(performance.now()));
  const texts = await run(...%s);
  times.push(performance.now());
  clearInterval(timer);
  const longest = Math.max(...times.slice(1).map((time, i) => time - times[i]));
  return [texts, longest / (times.at(-1) - times[0]), (await indexedDB.databases()).length];
})()"""


def pack(shell):
    """From a copy, since packing builds anew, and other tests are using the build."""
    copy = shell.directory / "checkout/clients/typescript"
    shutil.copytree(CLIENT, copy, ignore=shutil.ignore_patterns("node_modules", "dist", "*.tgz"))
    shutil.copy(ROOT / "LICENSE", copy.parents[1])
    (copy / "node_modules").symlink_to(CLIENT / "node_modules")
    return shell.program("npm", "pack", copy).out.split()[-1]


def manual(relay):
    page = (ROOT / "docs/guides/typescript.md").read_text()
    blocks = re.findall(r"^```js\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    return "".join(blocks).replace("http://127.0.0.1:8080", relay).encode()


def test_the_tarball_runs_under_node_and_in_a_page_that_it_does_not_block(node, shell, fleet):
    (shell.directory / "package.json").write_text('{"type": "module"}')
    (shell.directory / "program.ts").write_text(PROGRAM)
    shell.program("npm", "install", "--prefer-offline", "--no-audit", "--no-fund", f"./{pack(shell)}")
    shell.program(TOOLS / "tsc", "--strict", "--module", "nodenext", "--skipDefaultLibCheck", "program.ts")
    bundle = shell.program(TOOLS / "esbuild", "--bundle", "--format=esm", "program.js").stdout
    key = enrolled(fleet, "pump-7", groups="north")
    fleet.authority.publish()

    def page_server(request):
        is_script = request.path == "/bundle.js"
        return 200, bundle if is_script else b"<p>", {"Content-Type": "text/javascript" if is_script else "text/html"}

    with relay_for(fleet, accept_messages=MessageLimits()) as relay:
        arguments = json.dumps([fleet.params.read_text(), key, relay])
        script = f"import {{ run }} from './program.js'; console.log((await run(...{arguments})).join())"
        state = {"XDG_STATE_HOME": str(shell.directory / "state")}
        assert shell.program("node", "--input-type=module", input=script.encode(), env=state).out == "hello,hello\n"
        (shell.directory / "pump-7.key").write_text(key)
        printed = shell.program("node", "--input-type=module", input=manual(relay), env=state)
        assert "north gate" in printed.out and "Wi-Fi secret" in printed.out and printed.err == ""
        assert printed.out.splitlines().count("pump-7") == 3
        assert len(list(shell.directory.glob("state/keytide/*"))) == 1

        fleet.send(*[b"a backlog"] * 100, to="another")
        with front(page_server) as address, chromium(node) as browser:
            page = browser.newPage()
            page.goto(address)
            texts, longest_block, databases = page.evaluate(IN_THE_PAGE % arguments)
    assert (texts, databases) == (["hello", "hello"], 1) and longest_block < 0.3
