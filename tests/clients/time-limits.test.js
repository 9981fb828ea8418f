// When a request is given up, and how many go out at a time.

import assert from "node:assert/strict";
import { test } from "node:test";
import { HttpClient } from "../../clients/typescript/dist/http/client.js";
import { Pace } from "../../clients/typescript/dist/http/pace.js";
import { Simulation } from "./simulation.js";

const ask = (more) =>
  new HttpClient("http://127.0.0.1:1").request("file", { limit: 2 ** 21, cache: "default", ...more });

/** The server begins after `delay`, and then sends `count` pieces of `size` bytes, one after each `pause`. */
function serve(world, { delay = 0, count = 0, size = 0, pause = 0 }) {
  async function* pieces() {
    for (let sent = 0; sent < count; sent++) {
      await world.sleep(pause);
      yield new Uint8Array(size);
    }
  }
  world.serve = (asked) => world.sleep(delay).then(() => world.streamed(pieces(), asked));
}

test("the first byte has 20 seconds, and more for a long poll or an upload", async (context) => {
  const world = new Simulation(context);
  for (const [request, allowed] of [
    [{}, 20],
    [{ wait: 25 }, 45],
    [{ body: new Uint8Array(200_000) }, 120],
  ]) {
    serve(world, { delay: allowed - 1 });
    assert.equal((await ask(request)).status, 200);
    serve(world, { delay: allowed + 1 });
    await assert.rejects(ask(request), new RegExp(`UnavailableError: .*did not answer within ${allowed} seconds`));
  }
});

test("an answer may take any time while it flows, but may neither stop nor trickle", async (context) => {
  const world = new Simulation(context);
  serve(world, { count: 100, size: 5000, pause: 19 });
  assert.equal((await ask()).body.length, 500_000);
  serve(world, { count: 2, size: 100_000, pause: 21 });
  await assert.rejects(ask({ wait: 25 }), /stopped for 20 seconds/);
  serve(world, { count: Infinity, size: 200, pause: 1 });
  await assert.rejects(ask(), /under 250 bytes a second/);
});

test("more requests go out at once while answers are quick, and fewer when they are slow or fail", async (context) => {
  const [world, pace] = [new Simulation(context), new Pace()];
  const widths = [pace.width];
  for (const seconds of [1, 1, 1, 15, 6, 15, 15, 15, 1]) {
    await pace.round(Array(pace.width).fill(seconds), (each) => world.sleep(each));
    widths.push(pace.width);
  }
  assert.deepEqual(widths, [2, 4, 8, 8, 4, 4, 2, 1, 1, 2]);
  await assert.rejects(pace.round([0], () => Promise.reject(new Error("no answer"))));
  assert.equal(pace.width, 1);
});
