// Lets the Python tests call the built package: one JSON request a line in, and one answer a line out.

import { createRequire } from "node:module";
import { createInterface } from "node:readline";
import * as age from "../../clients/typescript/node_modules/age-encryption/dist/index.js";

const fromTheClient = createRequire(new URL("../../clients/typescript/package.json", import.meta.url));
const keytide = await import(`${process.argv[2]}/dist/index.js`);
const { toSeconds } = await import(`${process.argv[2]}/dist/format/periods.js`);
const trueNow = Date.now;
const trueTimer = performance.now.bind(performance);
let timerAhead = 0;
performance.now = () => trueTimer() + timerAhead;
const warnings = [];
console.warn = (text) => warnings.push(text);
process.on("warning", ({ message }) => warnings.push(message));

function orNull(read) {
  try {
    return read();
  } catch (error) {
    if (error instanceof keytide.InputError) return null;
    throw error;
  }
}

const root = {
  ...keytide,
  encrypter: () => new age.Encrypter(),
  decrypter: () => new age.Decrypter(),
  async memoryStore(entries = {}) {
    const store = new keytide.MemoryStore();
    await root.put(store, entries);
    return store;
  },
  put: (store, entries) => store.write(new Map(Object.entries(entries))),
  entries: async (store, prefix) => Object.fromEntries(await store.read(prefix)),
  setClockOff(seconds) {
    Date.now = () => trueNow() + Math.round(seconds * 1000);
  },
  moveTimer(seconds) {
    timerAhead += seconds * 1000;
  },
  // Until it is stopped, the steady timer runs some 25 times as fast.
  hurry() {
    const timer = setInterval(() => root.moveTimer(1), 40);
    return { stop: () => clearInterval(timer) };
  },
  aborter: () => new AbortController(),
  // Puppeteer's objects can be called from Python like any others.
  launchBrowser: (options) => fromTheClient("puppeteer-core").launch(options),
  names: (texts) => texts.map((text) => orNull(() => keytide.canonicalName(text))),
  times: (texts) => texts.map((text) => orNull(() => toSeconds(text, 0))),
  warnings: () => warnings.splice(0),
  // For the benchmark: how long a method takes in all, with each list of arguments in turn.
  async seconds(target, method, calls) {
    const start = performance.now();
    for (const args of calls) await target[method](...args);
    return (performance.now() - start) / 1000;
  },
  // Starts a call and answers at once, so that the test can act while it waits.
  begin(target, method, ...args) {
    const pending = target[method](...args);
    pending.catch(() => undefined);
    return { result: () => pending };
  },
};
const objects = [root];

function isPlain(value) {
  if (typeof value === "function") return false;
  if (typeof value !== "object" || value === null || Array.isArray(value)) return true;
  return value.constructor === Object && Object.values(value).every((each) => typeof each !== "function");
}

// It takes the value from its holder, as it was before any `toJSON`.
function outward(name) {
  const value = this[name];
  if (value instanceof Uint8Array) return { $bytes: Buffer.from(value).toString("base64") };
  return name === "" || isPlain(value) ? (value ?? null) : { $object: objects.push(value) - 1 };
}

function inward(_, value) {
  if (value?.$bytes !== undefined) return Buffer.from(value.$bytes, "base64");
  return value?.$object === undefined ? value : objects[value.$object];
}

for await (const line of createInterface({ input: process.stdin })) {
  const { target, name, args } = JSON.parse(line, inward);
  try {
    console.log(JSON.stringify({ value: args ? await target[name](...args) : target[name] }, outward));
  } catch (error) {
    console.log(JSON.stringify({ error: `${error.name}: ${error.message}` }));
  }
}
