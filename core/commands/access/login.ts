// Logging in and out. It works on any port, but only one that is served with `auth` requires it.
import { fail, hasCode } from "../../base/errors.ts";
import { andThen, attempt, type MaybePromise } from "../../base/pace.ts";
import { Binary, type Doc, doc, isDoc, isTruthy, type Value } from "../../base/values.ts";
import { collectionOf, databaseOf } from "../../cluster/config/namespace.ts";
import { isSameUser } from "../../cluster/router/identity.ts";
import type { Client } from "../../cluster/router/operation.ts";
import { anything, flag, number, object, required, text } from "../arguments.ts";
import { type Call, type Commands, command, reply } from "../command.ts";
import { describeGrants, describeRoles } from "./roles.ts";
import {
  digestPassword,
  isMechanism,
  MECHANISMS,
  type Mechanism,
  parseGreeting,
  refuseLogin,
  ScramExchange,
} from "./scram.ts";
import { type Account, isSystemUser, makeAccount, storedCredentials, usersOf } from "./users.ts";

interface Candidate {
  readonly account: Account;
  readonly credential: Value | undefined;
}

interface Attempt {
  readonly account: Account;
  readonly exchange: ScramExchange;
  readonly skipsEmptyStep: boolean;
  readonly isProved?: boolean;
}

const CONVERSATION_ID = 1;
const MAX_PAYLOAD_BYTES = 16 * 1024;

const attempts = new WeakMap<Client, Attempt>();

function textOf(payload: Value | undefined): string {
  const bytes = typeof payload === "string" ? Buffer.from(payload, "base64") : undefined;
  const given = payload instanceof Binary ? payload.value() : bytes;
  return given && given.length <= MAX_PAYLOAD_BYTES ? Buffer.from(given).toString() : refuseLogin();
}

function step(done: boolean, message: string): Doc {
  return doc({ conversationId: CONVERSATION_ID, done, payload: new Binary(Buffer.from(message)) });
}

function refuseMechanism(name: string): never {
  return fail("MechanismUnavailable", `Shardlite does not support the mechanism ${name}: use SCRAM-SHA-256`);
}

async function keyHolder({ router }: Call, name: string, key: string, mechanism: Mechanism): Promise<Candidate> {
  const password = mechanism === "SCRAM-SHA-1" ? digestPassword(name, key) : key;
  const credential = await usersOf(router).keyCredential(mechanism, password);
  return { account: makeAccount(name, "local", name, [{ role: "root", db: "admin" }]), credential };
}

function findCandidate(call: Call, name: string, db: string, mechanism: Mechanism): MaybePromise<Candidate> {
  const key = call.operation.client.policy?.key;
  if (isSystemUser(name, db)) return key === undefined ? refuseLogin() : keyHolder(call, name, key, mechanism);
  const users = usersOf(call.router);
  const stored = users.get(name, db) ?? refuseLogin();
  // A restored user may have restrictions. They cannot be checked, so they are never met.
  const restrictions = stored.get("authenticationRestrictions");
  if (Array.isArray(restrictions) && restrictions.length > 0) refuseLogin();
  return { account: users.account(name, db) ?? refuseLogin(), credential: storedCredentials(stored).get(mechanism) };
}

function begin(call: Call, db: string, request: Doc): MaybePromise<Doc> {
  const { client } = call.operation;
  attempts.delete(client);
  const mechanism = request.get("mechanism");
  if (!isMechanism(mechanism)) return refuseMechanism(String(mechanism));
  const greeting = parseGreeting(textOf(request.get("payload")));
  const options = request.get("options");
  const skipsEmptyStep = isDoc(options) && isTruthy(options.get("skipEmptyExchange"));
  return andThen(findCandidate(call, greeting.user, db, mechanism), ({ account, credential }) => {
    const exchange = new ScramExchange(mechanism, greeting, credential);
    attempts.set(client, { account, exchange, skipsEmptyStep });
    return step(false, exchange.challenge);
  });
}

function proceed({ router, operation: { client } }: Call, conversationId: number, payload: Value | undefined): Doc {
  const current = attempts.get(client) ?? fail("ProtocolError", "No SASL session state found");
  // One challenge allows one guess.
  attempts.delete(client);
  if (conversationId !== CONVERSATION_ID) fail("ProtocolError", "sasl: Mismatched conversation id");
  const answer = current.isProved ? "" : current.exchange.verify(textOf(payload));
  if (!current.isProved && !current.skipsEmptyStep) {
    attempts.set(client, { ...current, isProved: true });
    return step(false, answer);
  }
  const former = usersOf(router).refresh(client);
  if (former && !isSameUser(former, current.account)) {
    fail("AuthenticationFailed", `This connection is logged in as ${former.name}@${former.db}: log out first`);
  }
  client.user = current.account;
  return step(true, answer);
}

function mechanismsOf({ router, operation }: Call, fullName: string): Value[] | undefined {
  if (!fullName.includes(".")) fail("BadValue", "saslSupportedMechs must name a user as 'database.user'");
  const [db, name] = [databaseOf(fullName), collectionOf(fullName)];
  if (isSystemUser(name, db)) return operation.client.policy?.key === undefined ? undefined : [...MECHANISMS];
  const stored = usersOf(router).get(name, db);
  return stored && [...storedCredentials(stored).keys()].filter(isMechanism);
}

/** A failure is passed over: the driver then logs in the long way, and hears of it there. */
function speculate(call: Call, request: Doc): MaybePromise<Doc | undefined> {
  const db = request.get("db") ?? call.db;
  if (!request.has("saslStart") || typeof db !== "string") return undefined;
  return attempt<Doc | undefined>(
    () => begin(call, db, request),
    (error) => {
      if (!hasCode(error, "AuthenticationFailed", "MechanismUnavailable")) throw error;
      return undefined;
    },
  );
}

/** The fields of a handshake's reply that answer its questions about logging in. */
export function answerLoginQuestions(call: Call, user?: string, speculative?: Doc): MaybePromise<Doc> {
  const saslSupportedMechs = user === undefined ? undefined : mechanismsOf(call, user);
  return andThen(speculative && speculate(call, speculative), (speculativeAuthenticate) =>
    doc({ saslSupportedMechs, speculativeAuthenticate }),
  );
}

export const loginCommands: Commands = {
  saslStart: command({
    arguments: { mechanism: required(text), payload: required(anything), options: object, autoAuthorize: anything },
    privilege: { action: "connect", resource: "cluster" },
    run: (call) => andThen(begin(call, call.db, call.request.body), (body) => ({ body })),
  }),

  saslContinue: command({
    arguments: { conversationId: required(number), payload: required(anything) },
    // Some drivers repeat the fields of `saslStart`.
    openEnded: true,
    privilege: { action: "connect", resource: "cluster" },
    run: (call, { conversationId, payload }) => ({ body: proceed(call, conversationId, payload) }),
  }),

  authenticate: command({
    arguments: { mechanism: text },
    openEnded: true,
    privilege: { action: "connect", resource: "cluster" },
    run: (_call, { mechanism = "MONGODB-CR" }) => refuseMechanism(mechanism),
  }),

  logout: command({
    arguments: {},
    privilege: { action: "login", resource: "database" },
    run({ operation: { client }, db }) {
      if (client.user?.db === db) client.user = undefined;
      return reply();
    },
  }),

  connectionStatus: command({
    arguments: { showPrivileges: flag },
    privilege: { action: "connect", resource: "cluster" },
    run({ router, operation }, { showPrivileges }) {
      const account = usersOf(router).refresh(operation.client);
      return reply({
        authInfo: {
          authenticatedUsers: account ? [{ user: account.name, db: account.db }] : [],
          authenticatedUserRoles: describeRoles(account?.roles ?? []),
          authenticatedUserPrivileges: showPrivileges ? describeGrants(account?.grants ?? []) : undefined,
        },
      });
    },
  }),
};
