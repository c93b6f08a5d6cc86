// Logical sessions. The server keeps nothing for one but its cursors, operations and transactions, which carry its id.
import { UUID } from "bson";
import type { Reply } from "../base/request.ts";
import type { Binary } from "../base/values.ts";
import { isSameUser, privateSessionId } from "../cluster/router/client.ts";
import { SESSION_TIMEOUT_MINUTES } from "../cluster/router/cursors.ts";
import type { Operation } from "../cluster/router/operation.ts";
import { arrayOf, binData, required, struct, text } from "./arguments.ts";
import { type Call, type Commands, command, reply } from "./command.ts";

const sessionIds = required(arrayOf(struct({ id: required(binData), uid: binData })));

type Choice = (operation: Operation) => boolean;

function inSessions({ operation: { user } }: Call, sessions: readonly { id: Binary; uid?: Binary }[]): Choice {
  const ids = new Set(sessions.map(({ id, uid = user?.uid }) => privateSessionId(uid, id).toString("hex")));
  return ({ session: { id } }) => id !== undefined && ids.has(id.toString("hex"));
}

const inAnySession: Choice = ({ session }) => session.id !== undefined;

function inOwnSessions({ operation: asker }: Call): Choice {
  return (operation) => inAnySession(operation) && (!asker.client.policy || isSameUser(operation.user, asker.user));
}

function inSessionsOf(users: readonly { user: string; db: string }[]): Choice {
  return (operation) =>
    inAnySession(operation) && users.some(({ user, db }) => user === operation.user?.name && db === operation.user.db);
}

function releaseSessions({ cluster: { transactions, cursors } }: Call, isChosen: Choice): Reply {
  transactions.abortSessions(isChosen);
  for (const { id, operation } of cursors.all()) if (isChosen(operation)) cursors.kill(id);
  return reply();
}

function killSessions(call: Call, isChosen: Choice): Reply {
  for (const operation of call.router.operations.all()) {
    if (operation !== call.operation && isChosen(operation)) operation.interrupt();
  }
  return releaseSessions(call, isChosen);
}

export const sessionCommands: Commands = {
  startSession: command({
    arguments: {},
    privilege: { action: "login", resource: "cluster" },
    run: () => reply({ id: { id: new UUID() }, timeoutMinutes: SESSION_TIMEOUT_MINUTES }),
  }),

  refreshSessions: command({
    arguments: { refreshSessions: sessionIds },
    privilege: { action: "login", resource: "cluster" },
    run({ cluster, operation: { user } }, { refreshSessions }) {
      for (const { id, uid = user?.uid } of refreshSessions) cluster.cursors.refreshSession(privateSessionId(uid, id));
      return reply();
    },
  }),

  endSessions: command({
    arguments: { endSessions: sessionIds },
    openEnded: true,
    privilege: { action: "login", resource: "cluster" },
    run(call, { endSessions }) {
      const { cluster, operation } = call;
      for (const { id, uid = operation.user?.uid } of endSessions)
        cluster.transactions.forgetSession(privateSessionId(uid, id));
      return releaseSessions(call, inSessions(call, endSessions));
    },
  }),

  killSessions: command({
    arguments: { killSessions: sessionIds },
    privilege: { action: "login", resource: "cluster" },
    run: (call, { killSessions: sessions }) =>
      killSessions(call, sessions.length > 0 ? inSessions(call, sessions) : inOwnSessions(call)),
  }),

  killAllSessions: command({
    arguments: { killAllSessions: required(arrayOf(struct({ user: required(text), db: required(text) }))) },
    privilege: { action: "killAnySession", resource: "cluster" },
    run: (call, { killAllSessions: users }) =>
      killSessions(call, users.length > 0 ? inSessionsOf(users) : inAnySession),
  }),
};
