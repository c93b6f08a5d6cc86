// The server's side of SCRAM (RFC 5802 and 7677), without channel binding.
import { createHash, createHmac, pbkdf2, randomBytes, timingSafeEqual } from "node:crypto";
import { promisify } from "node:util";
import { fail } from "../../base/errors.ts";
import { lazy } from "../../base/lazy.ts";
import { type Doc, doc, isDoc, isNumeric, toNumber, type Value } from "../../base/values.ts";

const HASHES = {
  "SCRAM-SHA-1": { hash: "sha1", keyBytes: 20, iterationCount: 10_000 },
  "SCRAM-SHA-256": { hash: "sha256", keyBytes: 32, iterationCount: 15_000 },
} as const;

export type Mechanism = keyof typeof HASHES;
export const MECHANISMS = Object.keys(HASHES) as readonly Mechanism[];

const NONCE_BYTES = 24;
/** The salt and the block's number together fill one hash's length. */
const BLOCK_NUMBER_BYTES = 4;
const CLIENT_FIRST = /^([ny],(?:a=([^,]*))?,)(n=([^,]+),r=([^,]+)(?:,.*)?)$/s;
const CLIENT_FINAL = /^(c=([^,]*),r=([^,]*)(?:,.*)?),p=([^,]*)$/s;

const saslprep = lazy((): ((text: string) => string) => require("@mongodb-js/saslprep"));

export function isMechanism(name: Value | undefined): name is Mechanism {
  return MECHANISMS.includes(name as Mechanism);
}

/** Refuses a login with one message for every cause, so that it reveals nothing. */
export function refuseLogin(): never {
  return fail("AuthenticationFailed", "Authentication failed.");
}

/** Returns the digest that MongoDB's SCRAM-SHA-1 takes as the password. */
export function digestPassword(user: string, password: string): string {
  return createHash("md5").update(`${user}:mongo:${password}`).digest("hex");
}

/** Returns the SASLprep form, which SCRAM-SHA-256 takes as the password. */
export function normalizePassword(password: string): string {
  if (/^[ -~]+$/.test(password)) return password;
  const prepare = saslprep();
  try {
    return prepare(password);
  } catch {
    return fail(50692, "The password has characters that SASLprep does not allow");
  }
}

function hmac(mechanism: Mechanism, key: Uint8Array, text: string): Buffer {
  return createHmac(HASHES[mechanism].hash, key).update(text).digest();
}

function hashOf(mechanism: Mechanism, bytes: Uint8Array): Buffer {
  return createHash(HASHES[mechanism].hash).update(bytes).digest();
}

/** Returns the credential that a user's document keeps in place of the password. */
export async function makeCredential(mechanism: Mechanism, password: string): Promise<Doc> {
  const { hash, keyBytes, iterationCount } = HASHES[mechanism];
  const salt = randomBytes(keyBytes - BLOCK_NUMBER_BYTES);
  const salted = await promisify(pbkdf2)(password, salt, iterationCount, keyBytes, hash);
  return doc({
    iterationCount,
    salt: salt.toString("base64"),
    storedKey: hashOf(mechanism, hmac(mechanism, salted, "Client Key")).toString("base64"),
    serverKey: hmac(mechanism, salted, "Server Key").toString("base64"),
  });
}

export interface Greeting {
  readonly user: string;
  readonly header: string;
  readonly bare: string;
  readonly nonce: string;
}

/** Reads the client's first message. */
export function parseGreeting(message: string): Greeting {
  const [, header, actingAs, bare, name, nonce] = CLIENT_FIRST.exec(message) ?? refuseLogin();
  if (actingAs !== undefined && actingAs !== name) refuseLogin();
  return { user: name.replace(/=2C|=3D/g, (escaped) => (escaped === "=2C" ? "," : "=")), header, bare, nonce };
}

export class ScramExchange {
  /** The server's first message. */
  readonly challenge: string;
  private readonly nonce: string;
  private readonly credential: Doc;

  constructor(
    private readonly mechanism: Mechanism,
    private readonly greeting: Greeting,
    credential: Value | undefined,
  ) {
    this.credential = isDoc(credential) ? credential : refuseLogin();
    const iterations = this.credential.get("iterationCount");
    if (!isNumeric(iterations)) refuseLogin();
    this.nonce = greeting.nonce + randomBytes(NONCE_BYTES).toString("base64");
    this.challenge = `r=${this.nonce},s=${this.stored("salt").toString("base64")},i=${toNumber(iterations)}`;
  }

  /** Checks the client's proof, and returns the server's own. */
  verify(message: string): string {
    const { mechanism, greeting } = this;
    const [, unproved, binding, nonce, encodedProof] = CLIENT_FINAL.exec(message) ?? refuseLogin();
    if (nonce !== this.nonce || binding !== Buffer.from(greeting.header).toString("base64")) refuseLogin();
    const transcript = `${greeting.bare},${this.challenge},${unproved}`;
    const storedKey = this.stored("storedKey");
    const signature = hmac(mechanism, storedKey, transcript);
    const proof = Buffer.from(encodedProof, "base64");
    if (proof.length !== signature.length || storedKey.length !== signature.length) refuseLogin();
    const clientKey = proof.map((byte, at) => byte ^ signature[at]);
    if (!timingSafeEqual(hashOf(mechanism, clientKey), storedKey)) refuseLogin();
    return `v=${hmac(mechanism, this.stored("serverKey"), transcript).toString("base64")}`;
  }

  private stored(field: string): Buffer {
    const text = this.credential.get(field);
    return typeof text === "string" ? Buffer.from(text, "base64") : refuseLogin();
  }
}
