/** The second release stored updates with no checksum. Each is proven when it is first needed, and given one. */

import { attempt } from "../../errors.js";
import { giveWay } from "../../waiting.js";
import { nameOf } from "../home/facts.js";
import type { Home } from "../home/home.js";
import type { Keyring } from "../home/keyring.js";

export async function proveUnsummed(home: Home, keyring: Keyring, period: number): Promise<void> {
  for (const { key, updates } of home.holdings.keys) {
    const update = updates.get(period);
    if (!update || !home.isUnsummed({ key, period })) continue;
    await giveWay();
    const fault = attempt(() => {
      keyring.prove(key, period, update);
    });
    if (fault) await home.discard([nameOf("update", key.id, period)]);
    else await home.addUpdates(key, new Map([[period, update]]));
  }
}
