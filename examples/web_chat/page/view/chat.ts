/** The conversations: which there are, which is open, and how much is unread in the others. */

import { byTime, EVERYONE, STRANGERS, type Line, type Room } from "../protocol.js";
import { Composer } from "./composer.js";
import { byId, element, showProblem } from "./dom.js";
import { Log } from "./log.js";

/** Milliseconds for which lines are gathered, so that a backlog is not drawn line by line. */
const DRAW_AFTER = 20;

interface Conversation {
  readonly title: string;
  readonly button: HTMLElement;
  readonly badge: HTMLElement;
  unread: number;
}

export class Chat {
  readonly #lines = new Map<string, Line>();
  readonly #conversations = new Map<string, Conversation>();
  readonly #log: Log;
  readonly #composer: Composer;
  #open = EVERYONE;
  #isDrawDue = false;

  constructor(
    private readonly room: Room,
    private readonly ownName: string,
    lines: readonly Line[],
    say: (conversation: string, text: string) => void,
  ) {
    this.#log = new Log(ownName);
    this.#composer = new Composer((text) => {
      say(this.#open, text);
      showProblem();
      this.#log.showNewest();
    });
    for (const id of [EVERYONE, ...room.people.filter((name) => name !== ownName)]) this.#conversation(id);
    for (const line of lines) {
      this.#lines.set(line.id, line);
      this.#conversation(line.conversation);
    }
    this.#turnTo(sessionStorage.getItem(`open ${ownName}`) ?? EVERYONE);
  }

  /** It takes the place of any line with its id. */
  add(line: Line): void {
    const conversation = this.#conversation(line.conversation);
    const isNews = !this.#lines.has(line.id) && line.author !== this.ownName;
    if (isNews && line.conversation !== this.#open) setUnread(conversation, conversation.unread + 1);
    this.#lines.set(line.id, line);
    if (this.#isDrawDue) return;
    this.#isDrawDue = true;
    setTimeout(() => {
      this.#isDrawDue = false;
      this.#log.show(this.#openLines());
    }, DRAW_AFTER);
  }

  /** For a line that could not even be stored. */
  giveBack(text: string): void {
    this.#composer.giveBack(text);
  }

  #openLines(): Line[] {
    return [...this.#lines.values()].filter(({ conversation }) => conversation === this.#open).sort(byTime);
  }

  #titleOf(id: string): string {
    if (id === EVERYONE) return `# ${this.room.group}`;
    return id === STRANGERS ? "Not proven" : `@ ${id}`;
  }

  /** It is listed from the first time that it is asked for. */
  #conversation(id: string): Conversation {
    const known = this.#conversations.get(id);
    if (known) return known;
    const [title, badge] = [this.#titleOf(id), element("span", "badge")];
    const button = element("button", "", element("bdi", "", title), badge);
    button.addEventListener("click", () => {
      this.#turnTo(id);
    });
    byId("conversations", HTMLElement).append(button);
    const conversation = { title, button, badge, unread: 0 };
    this.#conversations.set(id, conversation);
    return conversation;
  }

  #turnTo(id: string): void {
    const conversation = this.#conversation(id);
    this.#open = id;
    sessionStorage.setItem(`open ${this.ownName}`, id);
    for (const { button } of this.#conversations.values()) button.ariaCurrent = String(button === conversation.button);
    setUnread(conversation, 0);
    byId("compose", HTMLFormElement).hidden = id === STRANGERS;
    this.#composer.turnTo(`draft ${JSON.stringify([this.ownName, id])}`, `Message ${conversation.title}`);
    this.#log.showNewest(this.#openLines());
  }
}

function setUnread(conversation: Conversation, count: number): void {
  conversation.unread = count;
  conversation.badge.textContent = count === 0 ? "" : String(count);
}
