import { describe, expect, test } from "vitest";
import { nthRecord } from "../../bindings/engine/record-key.ts";
import { encodeKey } from "../../core/base/keys.ts";
import type { MaybePromise } from "../../core/base/pace.ts";
import { type Doc, doc, MAX_DOCUMENT_BYTES } from "../../core/base/values.ts";
import { attachMetadata, getMetadata } from "../../core/query/annotations.ts";
import { ConcatSource, ListSource, MergeSource, PageSource, readNow } from "../../core/query/rows/operators.ts";
import { Pager } from "../../core/query/rows/pager.ts";
import { DecodedRows, EncodedRows, type RowSource, type Rows } from "../../core/query/rows/rows.ts";

/** Each number is a document's `n`, and its sort key. */
function decodedRows(numbers: number[], fields: { from?: string; pad?: string } = {}): DecodedRows {
  return new DecodedRows(
    numbers.map((n) => doc({ n, ...fields })),
    numbers.map((n) => encodeKey(n)),
  );
}

function encodedRows(numbers: number[], fields?: { from?: string; pad?: string }): EncodedRows {
  return decodedRows(numbers, fields).encoded();
}

/** Gives the batches as they are, whatever it is asked for. */
class Scripted implements RowSource {
  isClosed = false;
  shouldFlush = false;

  constructor(
    readonly batches: Rows[],
    private readonly waits = false,
  ) {}

  get isDone(): boolean {
    return this.batches.length === 0;
  }

  next(): MaybePromise<Rows> {
    const [rows] = this.batches.splice(0, 1);
    return this.waits ? Promise.resolve(rows) : rows;
  }

  close(): void {
    this.isClosed = true;
  }
}

async function readAll(source: RowSource): Promise<Doc[]> {
  const documents: Doc[] = [];
  while (!source.isDone) documents.push(...(await source.next(3, Infinity)).documents());
  return documents;
}

function numbersOf(documents: Doc[]): unknown[] {
  return documents.map((document) => document.get("n"));
}

describe.each([
  ["encoded rows that are at hand", encodedRows, false],
  ["decoded rows that come later", decodedRows, true],
])("%s", (_, rowsOf, waits) => {
  const sourceOf = (...batches: number[][]): Scripted =>
    new Scripted(
      batches.map((numbers) => rowsOf(numbers)),
      waits,
    );

  test.each([
    [0, 2, [1, 2]],
    [1, 3, [2, 3, 4]],
    [3, Infinity, [4, 5, 6]],
    [7, 1, []],
  ])("skip %i and limit %d", async (skip, limit, expected) => {
    expect(numbersOf(await readAll(new PageSource(sourceOf([1, 2], [], [3, 4, 5], [6]), skip, limit)))).toEqual(
      expected,
    );
  });

  test("a limit reads no further than it needs", async () => {
    const input = sourceOf([1, 2], [3]);
    await readAll(new PageSource(input, 0, 2));
    expect(input.batches).toHaveLength(1);
  });

  test("a concatenation passes over empty inputs, and closes them all", async () => {
    const inputs = [sourceOf(), sourceOf([3], [], [1]), sourceOf([2]), sourceOf()];
    const source = new ConcatSource(inputs);
    expect(numbersOf(await readAll(source))).toEqual([3, 1, 2]);
    source.close();
    expect(inputs.map(({ isClosed }) => isClosed)).toEqual([true, true, true, true]);
  });

  test("a merge waits for an input that has run dry", async () => {
    const source = new MergeSource([
      sourceOf([1], [], [2, 7]),
      sourceOf(),
      sourceOf([3, 4], [8]),
      sourceOf([], [0, 5]),
    ]);
    expect(numbersOf(await readAll(source))).toEqual([0, 1, 2, 3, 4, 5, 7, 8]);
  });

  test("replies are full, and the last one ends the cursor", async () => {
    const pager = new Pager(sourceOf([1], [], [2, 3, 4, 5], [6]));
    const replies: unknown[][] = [];
    for (const size of [0, 2, 1, 3]) {
      expect(pager.isDone).toBe(false);
      replies.push(numbersOf((await pager.next(size, MAX_DOCUMENT_BYTES)).documents()));
    }
    expect(replies).toEqual([[], [1, 2], [3], [4, 5, 6]]);
    expect(pager.isDone).toBe(true);
  });

  test("a reply keeps within its bytes, but has one document however large", async () => {
    const padded = (numbers: number[], bytes: number): Rows => rowsOf(numbers, { pad: "x".repeat(bytes) });
    const pager = new Pager(new Scripted([padded([1, 2, 3], 400), padded([4], 10), padded([5], 5000)], waits));
    const replies: unknown[][] = [];
    while (!pager.isDone) replies.push(numbersOf((await pager.next(10, 1000)).documents()));
    expect(replies).toEqual([[1, 2], [3, 4], [5]]);
  });
});

test("of equal keys, a merge gives the earlier input's first", async () => {
  const inputs = ["a", "b"].map((from) => new Scripted([encodedRows([1], { from }), encodedRows([1, 2], { from })]));
  const merged = await readAll(new MergeSource(inputs));
  expect(merged.map((document) => document.get("from")).join("")).toBe("aabbab");
});

test("a merge gives a record once, and tells when it was read before a write", () => {
  const recordsOf = (numbers: number[]): RowSource => {
    const { bytes, count, sortKeys } = encodedRows(numbers);
    return new ListSource(new EncodedRows(bytes, count, numbers.map(nthRecord), sortKeys));
  };
  let writeCount = 0;
  const source = new MergeSource([recordsOf([1, 2, 4]), recordsOf([1, 3, 4])], () => writeCount);
  expect([numbersOf(readNow(source, 2).documents()), source.mayBeStale]).toEqual([[1, 2], false]);
  writeCount++;
  expect([numbersOf(readNow(source, 9).documents()), source.mayBeStale]).toEqual([[3, 4], true]);
});

test("a batch that is a whole reply passes through as it is, without a promise", () => {
  const rows = encodedRows([1, 2]);
  expect(new Pager(new PageSource(new ListSource(rows), 0, 5)).next(2, MAX_DOCUMENT_BYTES)).toBe(rows);
});

test("a source can end a reply early", async () => {
  const input = new Scripted([encodedRows([1]), encodedRows([2])]);
  input.shouldFlush = true;
  expect((await new Pager(input).next(5, MAX_DOCUMENT_BYTES)).count).toBe(1);
});

test("rows are encoded in bounded pieces, and decoded only as far as asked", () => {
  const piece = decodedRows([1, 2, 3], { pad: "x".repeat(100) }).encoded(150);
  expect(piece.documents(new Set(["n"]))).toEqual([doc({ n: 1 }), doc({ n: 2 })]);
});

test("metadata and sort keys stay with their rows through encoding, cutting and joining", async () => {
  const scored = decodedRows([2, 3, 4]);
  attachMetadata(scored.documents()[1], { textScore: 1.5 });
  const reply = await new Pager(new Scripted([encodedRows([0, 1]).cut(1)[1], scored])).next(3, MAX_DOCUMENT_BYTES);
  expect(reply.documents().map((each) => getMetadata(each, "textScore"))).toEqual([undefined, undefined, 1.5]);
  expect(reply.sortKeys).toEqual([1, 2, 3].map((n) => encodeKey(n)));
});
