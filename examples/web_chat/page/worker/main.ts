/** The worker: it answers the page's requests, and reports what changes. */

import { Sender, TicketError } from "keytide";
import { messageOf, type Report, type Request } from "../protocol.js";
import { nameIn, openAccount, signedInNames } from "./account.js";
import { History } from "./history.js";
import { Inbox } from "./inbox.js";
import { Outbox } from "./outbox.js";
import { describeFailure } from "./refusals.js";

/** Milliseconds. */
const STATUS_EVERY = 500;

let running: { readonly inbox: Inbox; readonly outbox: Outbox } | undefined;

function report(news: Report): void {
  postMessage(news);
}

function warn(text: string): void {
  report({ kind: "warning", text });
}

async function run({ room, name, ticket }: Request & { kind: "start" }): Promise<void> {
  const account = await openAccount(room, name, ticket, warn);
  if (!account) {
    report({ kind: "no-key" });
    return;
  }
  const { store, subscriber, hasUsedTheTicket } = account;
  const history = await History.load(store, (line) => {
    report({ kind: "line", line });
  });
  const inbox = new Inbox(store, subscriber, history, warn);
  const outbox = new Outbox(room, await Sender.load(room.params, { onWarning: warn }), subscriber, history);
  running = { inbox, outbox };
  report({ kind: "started", lines: history.all(), hasUsedTheTicket });

  const reportStatus = () => {
    report({ kind: "status", status: subscriber.status(), sendFault: outbox.fault });
  };
  reportStatus();
  setInterval(reportStatus, STATUS_EVERY);
  void outbox.sendAll();
  await inbox.run();
}

async function answer(request: Request): Promise<void> {
  switch (request.kind) {
    case "identify":
      report({ kind: "identified", name: nameIn(request.ticket), signedIn: await signedInNames(request.room) });
      break;
    case "start":
      await run(request);
      break;
    case "say":
      await running?.outbox.add(request.conversation, request.text).catch((error: unknown) => {
        report({ kind: "not-queued", text: request.text, reason: messageOf(error) });
      });
      break;
    case "online":
      running?.inbox.reconnect();
      running?.outbox.reconnect();
  }
}

addEventListener("message", ({ data }: MessageEvent<Request>) => {
  answer(data).catch((error: unknown) => {
    report({ kind: "failed", reason: describeFailure(error), isTheTickets: error instanceof TicketError });
  });
});
