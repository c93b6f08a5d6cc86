// What a scan does with each match.
import { Bytes } from "../base/bytes";
import { Program } from "../base/program";
import { FieldFinder } from "../bson/fields";
import { Index } from "../collection/entries";
import { Run } from "../collection/run";
import { output } from "../exchange";
import { KeyPattern } from "../keys/pattern";
import { Groups } from "./groups";
import { Projection } from "./projection";
import { emitDocument, emitRecordId, emitSortKey } from "./results";
import { Top } from "./top";

export enum SinkKind {
  Count,
  RecordIds,
  Documents,
  Top,
  Groups,
  Index,
}

const FULL_OUTPUT_BYTES: usize = 1 << 20;
const key = new Bytes();

/** Only the parts that its kind needs are set. */
@unmanaged
export class Sink {
  kind: SinkKind;
  projection: Projection | null;
  sort: KeyPattern | null;
  top: Top;
  groups: Groups;
  run: Run;

  static read(program: Program, finder: FieldFinder): Sink {
    const sink = changetype<Sink>(program.allocate(offsetof<Sink>()));
    const kind = program.integer() as SinkKind;
    sink.kind = kind;
    if (kind == SinkKind.Documents && program.flag()) sink.projection = Projection.read(program, program.flag());
    if ((kind == SinkKind.Documents || kind == SinkKind.Top) && program.flag()) {
      sink.sort = KeyPattern.read(program, finder);
    }
    if (kind == SinkKind.Top) sink.top = new Top(program.integer(), (sink.sort as KeyPattern).fields.at(0));
    if (kind == SinkKind.Groups) sink.groups = Groups.read(program, finder);
    if (kind == SinkKind.Index) sink.run = new Run(Index.read(program, finder));
    return sink;
  }

  /** Whether what it holds must be taken from it before the scan goes on. */
  @inline
  get isFull(): bool {
    if (this.kind <= SinkKind.Documents) return false;
    if (this.kind == SinkKind.Groups) return this.groups.isFull;
    return this.kind == SinkKind.Top ? this.top.isFull : this.run.isFull;
  }

  /** Takes the located document. False if only the host can. */
  @inline
  accept(document: usize, recordId: u64): bool {
    if (this.kind == SinkKind.Groups) return this.groups.add();
    if (this.kind == SinkKind.Top && this.top.rulesOut()) return true;
    if (this.kind == SinkKind.Index) return this.run.add(recordId);
    if (this.kind == SinkKind.RecordIds) emitRecordId(recordId);
    return this.kind <= SinkKind.RecordIds || this.collect(document, recordId);
  }

  free(): void {
    if (this.kind == SinkKind.Top) this.top.free();
    if (this.kind == SinkKind.Groups) this.groups.free();
    if (this.kind == SinkKind.Index) this.run.free();
  }

  private collect(document: usize, recordId: u64): bool {
    const sort = this.sort;
    const projection = this.projection;
    key.length = 0;
    if (sort && !sort.appendSingleKey(key)) return false;
    if (this.kind == SinkKind.Top) {
      this.top.offer(key, document, recordId);
      return true;
    }
    if (sort) emitSortKey(key.start, key.length);
    if (projection) {
      projection.appendDocument(output, document);
      emitRecordId(recordId);
    } else emitDocument(document, recordId);
    return true;
  }
}

export function isOutputFull(): bool {
  return output.length >= FULL_OUTPUT_BYTES;
}
