/** One name's time in this tab: it runs the worker, and passes its reports on to the view. */

import { removeStore } from "keytide";
import { eraseOthers, turnOf } from "./accounts.js";
import { databaseOf, messageOf, type Report, type Request, type Room } from "./protocol.js";
import { takeTurn } from "./turn.js";
import { Chat } from "./view/chat.js";
import { showProblem, showScreen } from "./view/dom.js";
import { setUpMenu, showWarning } from "./view/menu.js";
import { showStatus } from "./view/status.js";
import { askToSwitch } from "./view/switching.js";
import { dropTicket, forget, forgetEveryone, forgetThisTab, keepName, keepNotice, keptTicket } from "./visit.js";

export class Session {
  readonly #worker = new Worker("worker.js", { type: "module" });
  #name = "";
  #isSwitching = false;
  #chat: Chat | undefined;

  constructor(private readonly room: Room) {
    this.#worker.addEventListener("message", ({ data }: MessageEvent<Report>) => {
      this.#take(data).catch((error: unknown) => {
        this.#stop(messageOf(error));
      });
    });
    this.#worker.addEventListener("error", () => {
      this.#stop("The chat's script has failed, or could not be loaded.");
    });
    addEventListener("online", () => {
      this.#ask({ kind: "online" });
    });
  }

  join(ticket: string): void {
    showScreen("joining");
    this.#ask({ kind: "identify", room: this.room, ticket });
  }

  async start(name: string): Promise<void> {
    this.#name = name;
    await takeTurn(turnOf(this.room, name), () => {
      this.#worker.terminate();
      location.reload();
    });
    const ticket = keptTicket();
    showScreen(ticket === undefined ? "opening" : "joining");
    this.#ask({ kind: "start", room: this.room, name, ticket });
  }

  #ask(request: Request): void {
    this.#worker.postMessage(request);
  }

  async #take(report: Report): Promise<void> {
    switch (report.kind) {
      case "identified":
        await this.#startIfAgreed(report);
        break;
      case "started":
        this.#showChat(report);
        // Only now, so that a link that fails costs no one their account.
        if (this.#isSwitching) await eraseOthers(this.room, this.#name);
        break;
      case "line":
        this.#chat?.add(report.line);
        break;
      case "status":
        showStatus(this.room, report.status, report.sendFault);
        break;
      case "warning":
        showWarning(report.text);
        break;
      case "not-queued":
        this.#chat?.giveBack(report.text);
        showProblem(`Not sent: ${report.reason}`);
        break;
      case "no-key":
        forget(this.#name);
        location.reload();
        break;
      case "failed":
        if (report.isTheTickets) this.#goOnWithoutTheTicket(report.reason);
        else this.#stop(report.reason);
    }
  }

  async #startIfAgreed({ name, signedIn }: Report & { kind: "identified" }): Promise<void> {
    const others = signedIn.filter((each) => each !== name);
    const [former] = others;
    if (former !== undefined) {
      this.#isSwitching = await askToSwitch(others, name);
      if (!this.#isSwitching) {
        dropTicket();
        await this.start(former);
        return;
      }
    }
    await this.start(name);
  }

  #showChat({ lines, hasUsedTheTicket }: Report & { kind: "started" }): void {
    if (keptTicket() !== undefined && !hasUsedTheTicket) {
      showProblem(`This browser is signed in as ${this.#name} already, so the link was not used.`);
    }
    dropTicket();
    if (this.#isSwitching) forgetThisTab();
    keepName(this.#name);
    showScreen("chat");
    this.#chat = new Chat(this.room, this.#name, lines, (conversation, text) => {
      this.#ask({ kind: "say", conversation, text });
    });
    setUpMenu(this.room, this.#name, () => this.#signOut());
  }

  /** To the chat of whoever is signed in, or else to the form. */
  #goOnWithoutTheTicket(reason: string): void {
    dropTicket();
    keepNotice(reason);
    location.reload();
  }

  /** So that no one goes on talking in a tab that hears nothing. */
  #stop(reason: string): void {
    this.#worker.terminate();
    showScreen("stopped");
    showProblem(reason);
  }

  async #signOut(): Promise<void> {
    this.#worker.terminate();
    try {
      await eraseOthers(this.room, this.#name);
      await removeStore(databaseOf(this.room, this.#name));
      forgetEveryone();
      location.reload();
    } catch (error) {
      showScreen("stopped");
      showProblem(error);
    }
  }
}
