// The state file under crashes, damage and several processes.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";

const MODULE = new URL("../../clients/typescript/dist/store/file-store.js", import.meta.url).href;
const { openStore } = await import(MODULE);

const changes = (entries) => new Map(Object.entries(entries));
const contents = async (path) => Object.fromEntries(await (await openStore(path)).read(""));

function newPath(context) {
  const folder = fs.mkdtempSync(join(tmpdir(), "keytide-store-"));
  context.after(() => fs.rmSync(folder, { recursive: true }));
  return join(folder, "made", "state");
}

function inAnotherProcess(path, code) {
  const script = `const store = await (await import("${MODULE}")).openStore(process.argv[1]); ${code}`;
  return spawn(process.execPath, ["--input-type=module", "-e", script, path], { stdio: ["ignore", "pipe", "inherit"] });
}

test("a write that is cut short at any byte counts wholly or not at all, and the next one works", async (context) => {
  const path = newPath(context);
  const store = await openStore(path);
  await store.write(changes({ a: "1", b: "2" }));
  const before = fs.statSync(path).size;
  await store.write(changes({ a: undefined, c: "é\n" }));
  const whole = fs.readFileSync(path);
  assert.deepEqual(await contents(path), { b: "2", c: "é\n" });
  for (let size = before; size < whole.length; size++) {
    fs.writeFileSync(path, whole.subarray(0, size));
    await store.write(changes({ d: "4" }));
    assert.deepEqual(await contents(path), { a: "1", b: "2", d: "4" });
  }
  assert.equal(fs.statSync(path).mode & 0o777, 0o600);
});

test("damage is named, and a file that is no state is left alone", async (context) => {
  const path = newPath(context);
  const store = await openStore(path);
  await store.write(changes({ a: "value" }));
  fs.writeFileSync(path, fs.readFileSync(path, "utf8").replace("value", "valve"));
  await assert.rejects(store.read(""), { name: "StateError", message: /damaged at byte/ });
  fs.writeFileSync(path, "a letter\n");
  await assert.rejects(store.write(changes({ a: "1" })), /not a Keytide state file/);
  assert.equal(fs.readFileSync(path, "utf8"), "a letter\n");
});

test("the file does not grow with what was removed, and erasing leaves no copy", async (context) => {
  const path = newPath(context);
  const store = await openStore(path);
  for (let round = 0; round < 40; round++) await store.write(changes({ large: `${round}`.padEnd(200_000) }));
  assert.ok(fs.statSync(path).size < 2_000_000);
  await store.write(changes({ key: "a secret" }));
  await store.write(changes({ key: undefined }), { erase: true });
  assert.ok(!fs.readFileSync(path).includes("a secret"));
  assert.equal((await contents(path)).large.trim(), "39");
});

test("two processes lose none of each other's writes, while both rewrite the file", async (context) => {
  const path = newPath(context);
  const code = `for (let i = 0; i < 30; i++) await store.write(new Map([[process.pid + "/" + i, ""]]), { erase: i % 3 == 0 })`;
  const exits = await Promise.all([0, 1].map(() => once(inAnotherProcess(path, code), "exit")));
  assert.deepEqual(
    exits.map(([status]) => status),
    [0, 0],
  );
  assert.equal(Object.keys(await contents(path)).length, 60);
});

test("the lock is refused while its holder lives, and free once that is killed or silent", async (context) => {
  const path = newPath(context);
  const store = await openStore(path);
  await store.write(changes({ a: "1" }));
  const holder = inAnotherProcess(path, "await store.lock(); console.log('locked'); setTimeout(() => {}, 60_000)");
  await once(holder.stdout, "data");
  const refused = await store.lock();
  holder.kill("SIGKILL");
  await once(holder, "exit");
  assert.equal(refused, undefined);
  await (
    await store.lock()
  )();

  fs.writeFileSync(`${path}.receiving`, "another machine\n1\n");
  assert.equal(await store.lock(), undefined);
  fs.utimesSync(`${path}.receiving`, new Date(0), new Date(0));
  await (
    await store.lock()
  )();
});
