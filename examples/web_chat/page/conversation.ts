/** Sends what is typed, and shows what comes, for one name. */

import { InputError, RevokedError, Sender, UnconfirmedError } from "keytide";
import type { Account, Line } from "./account.js";
import { Outbox } from "./outbox.js";
import type { Room } from "./room.js";
import { byId, messageOf, show, showLine, showProblem, showStatus, showWarning } from "./view.js";

/** The value of the choice that stands for the group. No name is empty. */
const EVERYONE = "";
const UNCONFIRMED = "The relay has not confirmed this message. Send it again: it will not show twice.";

function textOf(plaintext: Uint8Array): string {
  try {
    // What is piped into `keytide send` mostly ends with a line end.
    return new TextDecoder("utf-8", { fatal: true }).decode(plaintext).replace(/\r?\n$/, "");
  } catch {
    return `(${plaintext.length} bytes that are not text)`;
  }
}

export class Conversation {
  readonly #shown = new Set<string>();
  readonly #to = byId("to", HTMLSelectElement);
  readonly #text = byId("text", HTMLTextAreaElement);
  #isSending = false;

  constructor(
    private readonly room: Room,
    private readonly account: Account,
  ) {}

  /** Ends once the key is revoked and has had all its mail. */
  async run(): Promise<void> {
    const { subscriber } = this.account;
    const refresh = () => {
      showStatus(subscriber.status());
    };
    refresh();
    setInterval(refresh, 500);
    this.#setUpForm(await Sender.load(this.room.params, { onWarning: showWarning }), subscriber.status().name);
    show("chat");
    show("leave");
    this.#text.focus();
    for (const line of await this.account.history()) this.#show(line);
    try {
      // A message counts as delivered when the loop comes round. It is stored by then, so a reload loses none.
      for await (const { id, plaintext, signer, recipient } of subscriber.receive()) {
        await this.#add({ id, text: textOf(plaintext), signer, to: recipient, time: Date.now() });
      }
    } catch (error) {
      refresh();
      if (error instanceof RevokedError) return;
      // So that no one goes on talking in a tab that hears nothing.
      byId("fields", HTMLFieldSetElement).disabled = true;
      showProblem(`This tab gets no messages: ${messageOf(error)}. Reload it to try again.`);
    }
  }

  /** A message to the group comes back to its sender, and any message may come twice. */
  async #add(line: Line): Promise<void> {
    if (this.#shown.has(line.id)) return;
    await this.account.remember(line);
    this.#show(line);
  }

  #show(line: Line): void {
    if (this.#shown.has(line.id)) return;
    this.#shown.add(line.id);
    showLine(line, this.room, this.account.signer.public);
  }

  #setUpForm(sender: Sender, ownName: string): void {
    const others = this.room.roster.filter(({ name }) => name !== ownName);
    this.#to.append(new Option(`Everyone in ${this.room.group}`, EVERYONE));
    this.#to.append(...others.map(({ name }) => new Option(`Only ${name}`, name)));

    const form = byId("compose", HTMLFormElement);
    // The recipient is kept with the draft, or a reload would turn a private message into one for all.
    const draft = `draft ${this.room.authority} ${ownName}`;
    const outbox = new Outbox(`outbox ${this.room.authority} ${ownName}`);
    const saveDraft = () => {
      sessionStorage.setItem(draft, JSON.stringify([this.#to.value, this.#text.value]));
    };
    [this.#to.value, this.#text.value] = JSON.parse(sessionStorage.getItem(draft) ?? '["", ""]') as [string, string];
    form.addEventListener("input", saveDraft);
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      void this.#send(sender, outbox).then(saveDraft);
    });
    this.#text.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
      event.preventDefault();
      form.requestSubmit();
    });
  }

  /** The text stays in its field until the bus has it. */
  async #send(sender: Sender, outbox: Outbox): Promise<void> {
    const [text, name, { signer }] = [this.#text.value, this.#to.value, this.account];
    if (this.#isSending || text.trim() === "") return;
    const to = name === EVERYONE ? { name: this.room.group, isGroup: true } : { name, isGroup: false };
    this.#isSending = true;
    try {
      const { relay } = this.room;
      const options = to.isGroup ? { group: to.name, signer } : { to: name, signer };
      const prepared = outbox.find(name, text) ?? (await sender.prepare(relay, text, options));
      outbox.keep(name, text, prepared);
      const id = await sender.post(relay, prepared);
      outbox.clear();
      // More may have been typed meanwhile.
      if (this.#text.value.startsWith(text)) this.#text.value = this.#text.value.slice(text.length);
      showProblem();
      await this.#add({ id, text, signer: signer.public, to, time: Date.now() }).catch(showProblem);
    } catch (error) {
      // That message can never be posted, so the next try makes another.
      if (error instanceof InputError) outbox.clear();
      showProblem(error instanceof UnconfirmedError ? UNCONFIRMED : `Not sent: ${messageOf(error)}`);
    } finally {
      this.#isSending = false;
    }
  }
}
