// Seeded damage to what our own parsers read. Each must answer or refuse with a proper error: no trap, fault or hang.
// `npm run fuzz:parsers` runs a million cases.
import { Duplex } from "node:stream";
import { deflateSync } from "node:zlib";
import { Binary, Code, type Document, serialize } from "bson";
import { expect, test } from "vitest";
import { kernel } from "../../bindings/engine/kernel.ts";
import { decodeBatch, encodeBatch } from "../../core/base/batch.ts";
import { decode } from "../../core/base/decode.ts";
import { DatabaseError } from "../../core/base/errors.ts";
import { encodeKey, hashValue } from "../../core/base/keys.ts";
import { nextTurn } from "../../core/base/pace.ts";
import { doc, MAX_BSON_DEPTH } from "../../core/base/values.ts";
import { type CommandRunner, Conversation } from "../../core/doors/wire/conversation.ts";
import { compileFilter } from "../../core/query/filter/filter.ts";
import { parseFilter } from "../../core/query/filter/parse.ts";
import { Partitioner, ShardKey } from "../../core/shard/shard-key.ts";
import { body, frame, int32, message, sequence } from "../doors/wire/raw-client.ts";
import { filter } from "./queries.mjs";
import { Random } from "./random.mjs";
import { document, value } from "./values.mjs";

const CASES_EACH = Number(process.env.CASES ?? (import.meta.env.MODE === "million" ? 333_334 : 2000));
const FIRST_SEED = Number(process.env.SEED ?? 0);
const SLOW_CASE_MS = 5000;
const MAX_GROWTH_BYTES = 512 * 2 ** 20;
const INTERNAL_ERROR = 1;
const ODD_INTEGERS = [0, 1, 4, 5, -1, 0x7fffffff, -0x80000000, 0x1000000, 48_000_000];
const OPERATORS = `$eq $ne $gt $lte $in $nin $all $size $mod $type $exists $regex $options $elemMatch $not $and $or $nor
  $expr $jsonSchema $bitsAllSet $bitsAnyClear $comment $geoWithin $geoIntersects $geometry $box $center $sampleRate
  $ref $id $add $concat $range $cond properties items required enum a a.0 a..b __proto__ $ 0`.split(/\s+/);
const PATTERN_PARTS = String.raw`a b . ^ $ ( ) (?: (?= (?<! (?> (?i) (?R) [ ] [^ - * + ? {2, {65535} } | \ \1 \b \p{L}
  \x{ \Q (a+)+ é`.split(/\s+/);

function damage(random: Random, original: Uint8Array): Buffer {
  let bytes = Buffer.from(original);
  for (let left = random.integer(0, 3); left > 0 && bytes.length > 4; left--) {
    const at = random.integer(0, bytes.length - 4);
    const join = (...parts: Buffer[]): void => {
      bytes = Buffer.concat(parts);
    };
    random.oneOf(
      () => bytes.writeUInt8(bytes[at] ^ (1 << random.integer(0, 7)), at),
      () => bytes.writeUInt8(random.pick([random.integer(0, 20), 0x7f, 0xc0, 0xff]), at),
      () => bytes.writeInt32LE(random.pick([...ODD_INTEGERS, bytes.length - at]), at),
      () => join(bytes.subarray(0, at), bytes.subarray(at + random.integer(1, 9))),
      () => join(bytes.subarray(0, at), bytes.subarray(random.integer(0, at))),
    );
  }
  // With a true outer length, the damage is met further in.
  if (bytes.length >= 4 && random.chance(0.8)) bytes.writeInt32LE(bytes.length);
  return bytes;
}

function sample(random: Random): Document {
  const nested = (depth: number): Document => (depth === 0 ? {} : { a: nested(depth - 1) });
  return {
    ...document(random, 1),
    ...random.maybe(0.3, () => ({ code: new Code("x", { a: value(random) }), old: new Binary(Buffer.of(1), 2) })),
    ...random.maybe(0.01, () => nested(random.integer(195, 205))),
  };
}

function checkBson(random: Random): boolean {
  const bytes = Buffer.concat(random.list(1, 2, () => damage(random, serialize(sample(random)))));
  const { count, problem, offset } = kernel().validate(bytes, MAX_BSON_DEPTH);
  const accepted = problem ? bytes.subarray(0, offset) : bytes;
  const documents = decodeBatch({ bytes: accepted, count });
  const key = new ShardKey(doc({ "a.b": random.pick([1, "hashed"]) }));
  const partitioner = new Partitioner(key, ["", encodeKey(1)], [0, 1]);
  expect([documents.length, partitioner.ownersOf({ bytes: accepted, count }).length]).toEqual([count, count]);
  const rewritten = encodeBatch(documents).bytes;
  expect(kernel().validate(rewritten, MAX_BSON_DEPTH)).toMatchObject({ count, problem: undefined });
  for (const each of documents) {
    encodeKey(each);
    hashValue(each);
  }
  return problem === undefined;
}

function wireMessage(random: Random): Buffer {
  const documents = random.list(0, 3, () => sample(random));
  const insert = { insert: "c", $db: "d" };
  return random.oneOf(
    () => message(random.pick([0, 0, 2, 1 << 16]), body({ ...insert, documents })),
    () =>
      message(
        0,
        body(insert),
        sequence(random.pick(["documents", "ops"]), ...documents.map((each) => serialize(each))),
      ),
    () => frame(2004, int32(0), Buffer.from("admin.$cmd\0"), int32(0, -1), serialize({ hello: 1, documents })),
    () => {
      const inner = damage(random, message(0, body({ ...insert, documents }))).subarray(16);
      return frame(2012, int32(2013, inner.length), Buffer.of(2), deflateSync(inner));
    },
  );
}

const ECHO: CommandRunner = {
  isUnauthenticated: false,
  run: ({ body, documents }) => ({ body: new Map(body).set("batch", documents ? decodeBatch(documents) : null) }),
  close: () => {},
};

async function checkWire(random: Random): Promise<boolean> {
  const replies: Buffer[] = [];
  const socket = new Duplex({
    read: () => {},
    write(reply, _encoding, done) {
      replies.push(reply);
      done();
    },
  });
  const conversation = new Conversation(socket, ECHO, () => {});
  const bytes = damage(random, wireMessage(random));
  const cut = random.integer(0, bytes.length);
  for (const piece of [bytes.subarray(0, cut), bytes.subarray(cut)]) socket.emit("data", piece);
  await nextTurn();
  conversation.close();
  const answers = replies.filter((reply) => reply.readInt32LE(12) === 2013).map((reply) => decode(reply, 21));
  for (const reply of replies) expect(reply.readInt32LE(0)).toBe(reply.length);
  for (const answer of answers) if (answer.get("code") === INTERNAL_ERROR) throw new Error(`${answer.get("errmsg")}`);
  return answers.some((answer) => answer.has("batch"));
}

function garble(random: Random, part: unknown): unknown {
  if (random.chance(0.12)) {
    return random.oneOf(
      () => value(random),
      () => ({ [random.pick(OPERATORS)]: garble(random, part) }),
      () => [garble(random, part), value(random)],
      () => ({ $regex: random.list(1, 8, () => random.pick(PATTERN_PARTS)).join("") }),
    );
  }
  if (Array.isArray(part)) return part.map((item) => garble(random, item));
  if (part?.constructor !== Object) return part;
  const rename = (name: string): string => (random.chance(0.1) ? random.pick(OPERATORS) : name);
  return new Map(Object.entries(part).map(([name, field]) => [rename(name), garble(random, field)]));
}

function checkFilter(random: Random): boolean {
  const garbled = garble(random, filter(random));
  const spec = decode(serialize(garbled instanceof Map ? garbled : { a: garbled }));
  try {
    const { matches } = compileFilter(parseFilter(spec), {});
    for (const each of random.list(3, 3, () => decode(serialize(sample(random))))) matches(each);
    return true;
  } catch (error) {
    if (error instanceof DatabaseError && error.code !== INTERNAL_ERROR) return false;
    throw error;
  }
}

test.for([
  ["BSON", checkBson],
  ["wire messages", checkWire],
  ["filters", checkFilter],
] as const)("damaged %s are read or refused", { timeout: CASES_EACH * 20 }, async ([, check]) => {
  const memoryBefore = process.memoryUsage.rss();
  let accepted = 0;
  for (let seed = FIRST_SEED; seed < FIRST_SEED + CASES_EACH; seed++) {
    const startedMs = performance.now();
    try {
      if (await check(new Random(seed))) accepted++;
    } catch (cause) {
      throw new Error(`SEED=${seed} fails: ${cause}`, { cause });
    }
    if (performance.now() - startedMs > SLOW_CASE_MS) throw new Error(`SEED=${seed} is slow`);
    if (seed % 1000 === 0) await nextTurn();
  }
  // A run that is nearly all of one outcome tests little.
  expect(accepted / CASES_EACH).toBeGreaterThan(0.05);
  expect(accepted / CASES_EACH).toBeLessThan(0.95);
  expect(process.memoryUsage.rss() - memoryBefore).toBeLessThan(MAX_GROWTH_BYTES);
});
