// Seeded damage to pages and journals, also with checksums that fit it. `npm run fuzz:storage` runs a million cases.
import { beforeAll, expect, test } from "vitest";
import { Engine } from "../../../bindings/engine/engine.ts";
import { StorageError } from "../../../bindings/engine/storage-error.ts";
import type { Disk } from "../../../bindings/host/disk.ts";
import { MemoryDisk } from "../../../bindings/host/memory.ts";
import { auditPages } from "../../../bindings/inspect/audit.ts";
import { Image } from "../../../bindings/inspect/image.ts";
import { SalvagedStore } from "../../../bindings/inspect/salvage.ts";
import { Random } from "../../fuzz/random.mjs";
import { copyOf, overwrite, PAGE, readFile, seeds } from "../../reliability/support.ts";
import { contentOf, isSame, openStore } from "../engine/stores.ts";

const [DATA, JOURNAL, OTHER_JOURNAL] = ["data", "journal1", "journal0"].map((suffix) => `/db/test.${suffix}`);
const CASES_PER_TEST = 100;
const MAX_MEMORY_BYTES = 64 * 2 ** 20;
const ODD_INTEGERS = [0, 1, 2, 8, 12, 64, 1036, 0x3fff, 0x4000, 0x8000, 0x800c, 0xffff, 0x7fffffff, 0xffffffff];
const helper = new Engine(0);
/** A checkpoint, and a journal after it. */
let crashed: Disk;
/** After each record of that journal. */
const states: [string, string][][] = [];

beforeAll(async () => {
  const disk = new MemoryDisk();
  const store = await openStore(disk);
  const put = (n: number): void => {
    store.main.put(0, `key ${n}`.padEnd(n % 40 === 0 ? 1200 : 0, "k"), Buffer.alloc(n % 70 === 0 ? 9000 : 300, n));
  };
  store.main.createTree("plain");
  for (let n = 0; n < 120; n++) put(n);
  await store.checkpoint();
  states.push(contentOf(store.main));
  for (let n = 1; n <= 12; n++) {
    if (n % 4 === 0) store.main.dropTree(store.main.createTree("records"));
    store.main.remove(0, `key ${n}`);
    put(120 + n);
    store.commit();
    if (n < 8) await store.sync();
    states.push(contentOf(store.main));
  }
  crashed = copyOf(disk);
  store.abandon();
});

/** Most of what a reader acts on is near the start. */
function damage(random: Random, bytes: Buffer, from: number): void {
  for (let left = random.integer(1, 3); left > 0; left--) {
    const at = random.integer(from, Math.min(random.pick([40, 200, Infinity]), bytes.length - 4));
    random.oneOf(
      () => bytes.writeUInt8(bytes[at] ^ (1 << random.integer(0, 7)), at),
      () => bytes.writeUInt16LE(random.pick(ODD_INTEGERS) & 0xffff, at & ~1),
      () => bytes.writeUInt32LE(random.pick(ODD_INTEGERS), at & ~3),
      () => bytes.copy(bytes, at, random.integer(0, bytes.length), bytes.length),
    );
  }
}

function salvage(disk: Disk): void {
  const [data, ...journals] = [DATA, JOURNAL, OTHER_JOURNAL].map((path) => disk.open(path, "read"));
  const salvaged = new SalvagedStore(helper, data, journals);
  for (const tree of salvaged.trees.keys()) for (const _ of [...salvaged.entries(tree), ...salvaged.guesses(tree)]);
}

/** The store's content, or the error that opening or reading it gives. */
async function outcomeOf(disk: Disk): Promise<[string, string][] | StorageError> {
  try {
    const store = await openStore(disk);
    expect(store.engine.instance.bytes.length).toBeLessThan(MAX_MEMORY_BYTES);
    return contentOf(store.main);
  } catch (error) {
    if (error instanceof StorageError) return error;
    throw error;
  }
}

const CASES: Record<string, (random: Random, disk: Disk) => Promise<void>> = {
  async "a damaged journal gives a state no older than its last sync, or an error"(random, disk) {
    const bytes = readFile(disk, JOURNAL);
    damage(random, bytes.subarray(random.integer(0, bytes.length - 50)), 0);
    overwrite(disk, JOURNAL, 0, bytes);
    salvage(disk);
    const outcome = await outcomeOf(disk);
    if (outcome instanceof Error) return expect(outcome.codeName).toBe("DataCorruptionDetected");
    // Damage that runs to the end takes along the records that could tell of it.
    const isEndWhole = bytes.subarray(-400).equals(readFile(crashed, JOURNAL).subarray(-400));
    expect(states.findIndex((state) => isSame(state, outcome))).toBeGreaterThanOrEqual(isEndWhole ? 7 : 0);
  },

  async "a malformed record with a fitting checksum is applied, or refused as damage"(random, disk) {
    const bytes = readFile(disk, JOURNAL);
    let start = 0;
    for (let skipped = random.integer(0, 11); skipped > 0; skipped--) start += bytes.readUInt32LE(start + 8);
    const record = bytes.subarray(start, start + bytes.readUInt32LE(start + 8));
    damage(random, record, 12);
    record.writeUInt32LE(helper.checksum(record.subarray(4), record.readUInt32LE(4)));
    overwrite(disk, JOURNAL, 0, bytes);
    salvage(disk);
    const outcome = await outcomeOf(disk);
    if (outcome instanceof Error) expect(outcome.codeName, outcome.message).toBe("DataCorruptionDetected");
  },

  async "a damaged page gives the right answer, or an error"(random, disk) {
    const bytes = readFile(disk, DATA);
    const number = random.integer(1, bytes.length / PAGE - 1);
    const page = bytes.subarray(number * PAGE, (number + 1) * PAGE);
    if (random.chance(0.2)) bytes.copy(page, 0, random.integer(0, bytes.length / PAGE - 1) * PAGE);
    else damage(random, page, 0);
    overwrite(disk, DATA, 0, bytes);
    salvage(disk);
    const outcome = await outcomeOf(disk);
    if (outcome instanceof Error) return expect(outcome.codeName).toBe("DataCorruptionDetected");
    expect(isSame(outcome, states[12])).toBe(true);
  },

  async "a malformed page with a fitting checksum is found by the audit, or the engine can use it"(random, disk) {
    disk.open(JOURNAL, "write").truncate(0);
    const store = await openStore(disk);
    const image = new Image(store);
    const number = random.pick(image.manifest.livePages);
    const page = readFile(disk, DATA).subarray(number * PAGE, (number + 1) * PAGE);
    damage(random, page, 12);
    page.writeUInt32LE(helper.checksum(page.subarray(4), 0));
    overwrite(disk, DATA, number * PAGE, page);
    salvage(disk);
    const { problems, byTree } = auditPages(image);
    if (problems.length > 0 || byTree.get(0)?.length !== 0) return;
    const content = contentOf(store.main);
    expect(content.length).toBe(states[0].length);
    for (const [key] of content) expect(store.main.remove(0, key)).toBe(true);
  },
};

test("a record's lengths cannot wrap around into a huge allocation", async () => {
  const store = await openStore(new MemoryDisk());
  store.main.createTree("plain");
  const put = Buffer.alloc(20);
  put.writeUInt32LE(2, 0);
  put.writeUInt32LE(9, 4);
  put.writeUInt32LE(2 ** 32 - 1, 8);
  expect(() => store.main.replay(put)).toThrow("an operation overruns its record");
});

const runs = seeds(100).filter((seed) => seed % CASES_PER_TEST === 0);

test.each(Object.keys(CASES).flatMap((name) => runs.map((first) => [name, first] as const)))(
  "%s, from seed %i",
  async (name, first) => {
    for (let seed = first; seed < first + CASES_PER_TEST; seed++) {
      await CASES[name](new Random(seed), copyOf(crashed)).catch((cause) => {
        throw new Error(`seed ${seed}: ${cause.message}`, { cause });
      });
    }
  },
);
