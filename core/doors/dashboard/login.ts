// Logs a viewer in as a driver would, with SCRAM-SHA-256, so that the database alone decides what they may see.
import { createHash, createHmac, pbkdf2, randomBytes } from "node:crypto";
import { promisify } from "node:util";
import { Binary, type Doc, doc } from "../../base/values.ts";
import { normalizePassword } from "../../commands/access/scram.ts";
import type { Endpoint } from "../endpoint.ts";

const KEY_BYTES = 32;
const NONCE_BYTES = 24;
/** This GS2 header says that there is no channel binding. */
const HEADER = "n,,";

function payload(text: string): Binary {
  return new Binary(Buffer.from(text));
}

function textOf(reply: Doc): string {
  return (reply.get("payload") as Binary).toString("utf8");
}

function hmac(key: Buffer, text: string): Buffer {
  return createHmac("sha256", key).update(text).digest();
}

export class Credentials {
  /** The slow part of a login, which the connections to all the members share. */
  private readonly clientKeys = new Map<string, Promise<Buffer>>();

  private constructor(
    private readonly user: string,
    private readonly db: string,
    private readonly password: string,
  ) {}

  /** Returns what an Authorization header may mean: a user of `admin` or, as `name@database`, of another database. */
  static readingsOf(header: string): Credentials[] {
    const encoded = /^Basic +(\S+)$/i.exec(header)?.[1] ?? "";
    const [, name, password] = /^([^:]+):(.+)$/s.exec(Buffer.from(encoded, "base64").toString()) ?? [];
    if (name === undefined) return [];
    const [, user, db] = /^(.+)@([^@]+)$/s.exec(name) ?? [];
    return [new Credentials(name, "admin", password), ...(db ? [new Credentials(user, db, password)] : [])];
  }

  async logIn(endpoint: Endpoint): Promise<void> {
    const name = this.user.replaceAll("=", "=3D").replaceAll(",", "=2C");
    const greeting = `n=${name},r=${randomBytes(NONCE_BYTES).toString("base64")}`;
    const start = {
      mechanism: "SCRAM-SHA-256",
      payload: payload(HEADER + greeting),
      options: { skipEmptyExchange: true },
    };
    const started = await endpoint.run(this.db, doc({ saslStart: 1, ...start }));
    const challenge = textOf(started);
    const [nonce, salt, iterations] = challenge.split(",").map((part) => part.slice(2));
    const clientKey = await this.clientKey(salt, Number(iterations));
    const answer = `c=${btoa(HEADER)},r=${nonce}`;
    const signature = hmac(createHash("sha256").update(clientKey).digest(), `${greeting},${challenge},${answer}`);
    const proof = Buffer.from(clientKey.map((byte, at) => byte ^ signature[at])).toString("base64");
    const conversationId = started.get("conversationId");
    await endpoint.run(this.db, doc({ saslContinue: 1, conversationId, payload: payload(`${answer},p=${proof}`) }));
  }

  private clientKey(salt: string, iterations: number): Promise<Buffer> {
    const derive = async (): Promise<Buffer> => {
      const password = normalizePassword(this.password);
      const salted = await promisify(pbkdf2)(password, Buffer.from(salt, "base64"), iterations, KEY_BYTES, "sha256");
      return hmac(salted, "Client Key");
    };
    const key = this.clientKeys.get(salt) ?? derive();
    this.clientKeys.set(salt, key);
    return key;
  }
}
