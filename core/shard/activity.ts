// What a member has done since it opened, for `serverStatus`, the slow query log and the profiler.
import type { IndexDefinition } from "../query/indexes/definition.ts";
import type { PlannedIndex } from "../query/plan/plan.ts";

/** The `opcounters` of `serverStatus`. Inserts count by the document, and updates and deletes by the statement. */
export class OpCounters {
  insert = 0;
  query = 0;
  update = 0;
  delete = 0;
  getmore = 0;
  command = 0;
}

export class MemberCounters extends OpCounters {
  keysExamined = 0;
  documentsExamined = 0;
  collectionScans = 0;
  killedDueToRangeDeletion = 0;
}

/** What the queries of one operation did on one member. */
export interface Work {
  keys: number;
  documents: number;
  /** The key patterns of the first query's indexes; empty for a collection scan. */
  keyPatterns: IndexDefinition["keyPattern"][];
  sortsInMemory: boolean;
}

/** As much of a plan as is noted. */
interface Way {
  readonly scans: readonly { readonly index: PlannedIndex }[];
  readonly sorted: boolean;
}

interface Note {
  operationId: number;
  keys: number;
  documents: number;
  /** The usual case, one index, needs no array. */
  indexes: IndexDefinition | IndexDefinition[] | undefined;
  sorted: boolean;
}

/** The router asks about an operation as soon as it has ended, so a short memory is enough. */
const NOTES = 1024;

export class Activity {
  readonly counters = new MemberCounters();
  private readonly notes: Note[] = [];
  private last = -1;

  note(operationId: number | undefined, { scans, sorted }: Way, keys: number, documents: number): void {
    this.counters.keysExamined += keys;
    this.counters.documentsExamined += documents;
    if (operationId === undefined) return;
    if (this.notes[this.last]?.operationId !== operationId) {
      this.last = (this.last + 1) % NOTES;
      this.notes[this.last] ??= { operationId, keys: 0, documents: 0, indexes: undefined, sorted };
      const fresh = this.notes[this.last];
      fresh.operationId = operationId;
      fresh.keys = 0;
      fresh.documents = 0;
      fresh.indexes = scans.length > 1 ? scans.map(({ index }) => index.definition) : scans[0]?.index.definition;
      fresh.sorted = sorted;
    }
    this.notes[this.last].keys += keys;
    this.notes[this.last].documents += documents;
  }

  workOf(operationId: number): Work | undefined {
    const own = this.notes.filter((note) => note.operationId === operationId);
    if (own.length === 0) return undefined;
    return {
      keys: own.reduce((total, { keys }) => total + keys, 0),
      documents: own.reduce((total, { documents }) => total + documents, 0),
      keyPatterns: [own[0].indexes ?? []].flat().map(({ keyPattern }) => keyPattern),
      sortsInMemory: own.some(({ sorted }) => !sorted),
    };
  }
}
