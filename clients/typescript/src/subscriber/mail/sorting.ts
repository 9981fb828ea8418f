/**
 * Decides what becomes of a message that has opened: it is delivered, set aside, or dropped.
 *
 * 1. A proof that does not hold is damage, and its message is dropped.
 * 2. What a filter of authors refuses is set aside, as is any refused message with a proof. Whatever else
 *    `requireSigner` refuses is dropped.
 * 3. With no filter, a message whose proof is not believed is delivered as unproven, and set aside too. It comes once
 *    more only as proven.
 * 4. What is set aside is read again when it might fare otherwise. Only its place is kept, so strangers fill no disk.
 */

import { attempt, InputError, type Warn } from "../../errors.js";
import * as limits from "../../format/limits.js";
import type { Opened, Unjudged } from "../../format/mail/message.js";
import { checksum } from "../home/checksum.js";
import type { Home } from "../home/home.js";
import { withAuthor } from "./authorship.js";
import type { Filter } from "./filter.js";
import type { Aside, MailState, Sighting } from "./mail-state.js";
import { oldestUnder } from "./marks.js";

/** The one row of its table. */
const UNLISTED = "all";

interface SortingParts {
  readonly home: Home;
  readonly filter: Filter;
  readonly warn: Warn;
}

type Fate = "delivered" | "delivered as unproven" | "set aside" | "dropped";

interface Standing {
  readonly isRefused: boolean;
  /** As unproven, or it would not be sorted again. */
  readonly wasDelivered: boolean;
  /** Only `requireSigner` has ever had a say in it, and it has no proof. */
  readonly mayBeDropped: boolean;
}

function fateOf({ unproven }: Opened, { isRefused, wasDelivered, mayBeDropped }: Standing): Fate {
  if (isRefused) return mayBeDropped ? "dropped" : "set aside";
  if (unproven === undefined) return "delivered";
  return wasDelivered ? "set aside" : "delivered as unproven";
}

export class Sorting {
  readonly #options: string;

  constructor(
    private readonly parts: SortingParts,
    private readonly state: MailState,
  ) {
    this.#options = checksum("options", parts.filter.toString());
  }

  /** The messages that were set aside and might fare otherwise now, by id. */
  due(): Map<string, Aside> {
    const { newestSigned } = this.parts.home.holdings;
    const linksNow = this.#links;
    const isDue = ({ options, links = linksNow, dueIn = Infinity }: Aside) =>
      options !== this.#options || links !== linksNow || dueIn <= newestSigned;
    return new Map(this.state.aside.entries().filter(([, aside]) => isDue(aside)));
  }

  /** Only reading all mail again finds what there was no room to list. */
  async takeUpUnlisted(): Promise<void> {
    const unlisted = this.state.unlisted.get(UNLISTED);
    if (!unlisted || (unlisted.options === this.#options && unlisted.links === this.#links)) return;
    await this.parts.home.readAllMailAgain();
    this.state.unlisted.delete(UNLISTED);
    await this.state.save();
  }

  /** For those of the messages that were due, and have not been found again. */
  async giveUp(ids: readonly string[]): Promise<void> {
    const unread = ids.filter((id) => !this.state.wasDelivered(id)).length;
    if (unread > 0) {
      this.parts.warn(`${unread} of the messages that were set aside have left the bus, or their keys are not kept`);
    }
    for (const id of ids) this.state.aside.delete(id);
    await this.state.save();
  }

  async *deliver(message: Unjudged, sighting: Sighting): AsyncGenerator<Opened> {
    const { home, filter, warn } = this.parts;
    const { id } = message;
    const earlier = this.state.aside.get(id);
    const wasDelivered = this.state.wasDelivered(id);
    if (wasDelivered && !earlier) return;

    const first = { ...sighting, mark: earlier?.mark ?? sighting.mark };
    const age = { maxAge: filter.maxAge, mark: oldestUnder(first.mark, home.holdings.lineage) };
    const opened = attempt(() => withAuthor(message, home.holdings, age));
    if (opened instanceof InputError) {
      warn(`dropped message ${id}: ${opened.message}`);
      if (earlier) await this.#takeOff(id);
      return;
    }
    // Before it is handed out, since a link may be learnt while the caller has it.
    const aside = this.#asideFor(message, opened, first);
    const complaint = filter.complaint(opened);
    const reason = complaint?.message ?? opened.unproven ?? "";
    const mayBeDropped = !filter.listsAuthors && !message.unchecked && !earlier;
    switch (fateOf(opened, { isRefused: complaint !== undefined, wasDelivered, mayBeDropped })) {
      case "delivered":
        yield opened;
        this.state.aside.delete(id);
        await this.state.markDelivered(id);
        return;
      case "delivered as unproven":
        warn(`the author of message ${id} is not proven: ${reason}`);
        yield opened;
        this.#setAside(id, aside);
        await this.state.markDelivered(id);
        return;
      case "set aside":
        if (!wasDelivered) warn(`set message ${id} aside, for a \`receive\` with other options: ${reason}`);
        this.#setAside(id, aside);
        await this.state.save();
        return;
      case "dropped":
        warn(`dropped message ${id}: ${reason}`);
    }
  }

  /** It differs once a link has been learnt, or an alarm settled. */
  get #links(): string {
    const { newest, rivals } = this.parts.home.holdings.lineage;
    return `${newest.parameters.generationId} ${rivals.length}`;
  }

  #asideFor({ period, unchecked }: Unjudged, { unproven }: Opened, sighting: Sighting): Aside {
    const aside = { ...sighting, period, options: this.#options };
    if (!unchecked || unproven === undefined) return aside;
    // A proof that only this clock takes for early is believed once its period's update has come.
    // One of an unknown generation cannot be told from a false one.
    const { lineage, newestSigned } = this.parts.home.holdings;
    const isAhead = unchecked.proof.period > newestSigned && lineage.withFingerprint(unchecked.proof.fingerprint);
    return { ...aside, links: this.#links, dueIn: isAhead ? unchecked.proof.period : undefined };
  }

  #setAside(id: string, aside: Aside): void {
    const { aside: listed, unlisted } = this.state;
    listed.set(id, aside);
    if (listed.size <= limits.SET_ASIDE) return;
    // The oldest is the likeliest to have left the bus.
    const [oldest] = listed.entries().reduce((a, b) => (b[1].period < a[1].period ? b : a));
    listed.delete(oldest);
    unlisted.set(UNLISTED, { options: this.#options, links: this.#links });
  }

  #takeOff(id: string): Promise<void> {
    this.state.aside.delete(id);
    return this.state.save();
  }
}
