// Logical sessions. The server keeps nothing for one but its cursors and operations, which carry its id.
import { UUID } from "bson";
import { unsupported } from "../base/errors.ts";
import type { Reply } from "../base/request.ts";
import type { Binary } from "../base/values.ts";
import type { Operation } from "../router/operation.ts";
import { anything, array, arrayOf, binary, required, struct } from "./arguments.ts";
import { type Call, type Commands, command, reply } from "./command.ts";

export const SESSION_TIMEOUT_MINUTES = 30;

const sessionIds = required(arrayOf(struct({ id: required(binary), uid: anything })));

type Choice = (operation: Operation) => boolean;

function inSessions(sessions: readonly { id: Binary }[]): Choice {
  const ids = new Set(sessions.map(({ id }) => id.toString("hex")));
  return ({ sessionId }) => sessionId !== undefined && ids.has(sessionId.toString("hex"));
}

const inAnySession: Choice = ({ sessionId }) => sessionId !== undefined;

function closeCursors({ router: { cursors } }: Call, isChosen: Choice): Reply {
  for (const { id, operation } of cursors.all()) if (isChosen(operation)) cursors.kill(id);
  return reply();
}

function killSessions(call: Call, isChosen: Choice): Reply {
  for (const operation of call.router.operations.all()) {
    if (operation !== call.operation && isChosen(operation)) operation.interrupt();
  }
  return closeCursors(call, isChosen);
}

const endTransaction = command({
  arguments: {},
  openEnded: true,
  privilege: { action: "login", resource: "cluster" },
  adminOnly: true,
  run: () => unsupported("transactions"),
});

export const sessionCommands: Commands = {
  startSession: command({
    arguments: {},
    privilege: { action: "login", resource: "cluster" },
    run: () => reply({ id: { id: new UUID() }, timeoutMinutes: SESSION_TIMEOUT_MINUTES }),
  }),

  refreshSessions: command({
    arguments: { refreshSessions: sessionIds },
    privilege: { action: "login", resource: "cluster" },
    run: () => reply(),
  }),

  endSessions: command({
    arguments: { endSessions: sessionIds },
    openEnded: true,
    privilege: { action: "login", resource: "cluster" },
    run: (call, { endSessions }) => closeCursors(call, inSessions(endSessions)),
  }),

  killSessions: command({
    arguments: { killSessions: sessionIds },
    privilege: { action: "login", resource: "cluster" },
    run: (call, { killSessions: sessions }) =>
      killSessions(call, sessions.length > 0 ? inSessions(sessions) : inAnySession),
  }),

  killAllSessions: command({
    arguments: { killAllSessions: required(array) },
    privilege: { action: "killAnySession", resource: "cluster" },
    run: (call, { killAllSessions: users }) =>
      users.length > 0 ? unsupported("killAllSessions for given users") : killSessions(call, inAnySession),
  }),

  commitTransaction: endTransaction,
  abortTransaction: endTransaction,
};
