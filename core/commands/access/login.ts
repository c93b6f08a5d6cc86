// Logging in and out. It works on any port, but only one that is served with `auth` requires it.
import { fail, hasCode } from "../../base/errors.ts";
import { andThen, attempt, type MaybePromise } from "../../base/pace.ts";
import { Binary, type Doc, doc, isDoc, isTruthy, type Value } from "../../base/values.ts";
import { collectionOf, databaseOf } from "../../cluster/config/namespace.ts";
import { type ClientInfo, isSameUser } from "../../cluster/router/client.ts";
import { anything, flag, number, object, required, text } from "../arguments.ts";
import { type Call, type Commands, command, reply, type ServerParameter } from "../command.ts";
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
import {
  type Account,
  AUTH_SCHEMA_VERSION,
  isSystemUser,
  makeAccount,
  storedCredentials,
  type Users,
} from "./users.ts";

interface Candidate {
  readonly account: Account;
  readonly credential: Value | undefined;
}

const CONVERSATION_ID = 1;
const MAX_PAYLOAD_BYTES = 16 * 1024;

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

async function keyHolder({ service }: Call, name: string, key: string, mechanism: Mechanism): Promise<Candidate> {
  const password = mechanism === "SCRAM-SHA-1" ? digestPassword(name, key) : key;
  const credential = await service.users.keyCredential(mechanism, password);
  return { account: makeAccount(name, "local", name, [{ role: "root", db: "admin" }]), credential };
}

function findCandidate(call: Call, name: string, db: string, mechanism: Mechanism): MaybePromise<Candidate> {
  const key = call.operation.client.policy?.key;
  if (isSystemUser(name, db)) return key === undefined ? refuseLogin() : keyHolder(call, name, key, mechanism);
  const users = call.service.users;
  const stored = users.get(name, db) ?? refuseLogin();
  // A restored user may have restrictions. They cannot be checked, so they are never met.
  const restrictions = stored.get("authenticationRestrictions");
  if (Array.isArray(restrictions) && restrictions.length > 0) refuseLogin();
  return { account: users.account(name, db) ?? refuseLogin(), credential: storedCredentials(stored).get(mechanism) };
}

function begin(call: Call, db: string, request: Doc): MaybePromise<Doc> {
  const { client } = call.operation;
  client.continueLogin = undefined;
  const mechanism = request.get("mechanism");
  if (!isMechanism(mechanism)) return refuseMechanism(String(mechanism));
  const greeting = parseGreeting(textOf(request.get("payload")));
  const options = request.get("options");
  const skipsEmptyStep = isDoc(options) && isTruthy(options.get("skipEmptyExchange"));
  return andThen(findCandidate(call, greeting.user, db, mechanism), ({ account, credential }) => {
    const exchange = new ScramExchange(mechanism, greeting, credential);
    const { users } = call.service;
    client.continueLogin = (payload) => {
      const answer = exchange.verify(textOf(payload));
      if (skipsEmptyStep) return logIn(users, client, account, answer);
      client.continueLogin = () => logIn(users, client, account, "");
      return step(false, answer);
    };
    return step(false, exchange.challenge);
  });
}

function proceed({ operation: { client } }: Call, conversationId: number, payload: Value | undefined): Doc {
  const next = client.continueLogin ?? fail("ProtocolError", "No SASL session state found");
  // One challenge allows one guess.
  client.continueLogin = undefined;
  if (conversationId !== CONVERSATION_ID) fail("ProtocolError", "sasl: Mismatched conversation id");
  return next(payload);
}

function logIn(users: Users, client: ClientInfo, account: Account, answer: string): Doc {
  const former = users.refresh(client);
  if (former && !isSameUser(former, account)) {
    fail("AuthenticationFailed", `This connection is logged in as ${former.name}@${former.db}: log out first`);
  }
  client.user = account;
  return step(true, answer);
}

function mechanismsOf({ service, operation }: Call, fullName: string): Value[] | undefined {
  if (!fullName.includes(".")) fail("BadValue", "saslSupportedMechs must name a user as 'database.user'");
  const [db, name] = [databaseOf(fullName), collectionOf(fullName)];
  if (isSystemUser(name, db)) return operation.client.policy?.key === undefined ? undefined : [...MECHANISMS];
  const stored = service.users.get(name, db);
  return stored && [...storedCredentials(stored).keys()].filter(isMechanism);
}

/** Tries a speculative login. After a failure the driver logs in with `saslStart`, and gets the error there. */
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

/** Returns the fields of a handshake's reply that answer its questions about logging in. */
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
    run({ service, operation }, { showPrivileges }) {
      const account = service.users.refresh(operation.client);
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

export const ACCESS_PARAMETERS: Record<string, ServerParameter> = {
  authenticationMechanisms: { get: () => [...MECHANISMS] },
  authSchemaVersion: { get: () => AUTH_SCHEMA_VERSION },
  enableLocalhostAuthBypass: {
    get: (service) => service.users.allowsLocalhostException,
    set(service, value) {
      const isOn = required(flag).parse(value, "setParameter", "enableLocalhostAuthBypass");
      service.users.allowsLocalhostException = isOn;
    },
  },
};
